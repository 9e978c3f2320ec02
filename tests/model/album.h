/*
 * Snapshots of a crew's pool, taken while its workers run. Each must show every worker's directory
 * as it was after one of the operations that were under way, and never change after that.
 *
 * For the thread that runs the crew.
 */
#pragma once

#include "tests/model/crew.h"

#define MOST_PICTURES 4

struct album {
    struct crew *crew;
    struct picture {
        uint32_t number;
        struct span spans[HANDS];
        uint64_t digests[HANDS];
    } pictures[MOST_PICTURES]; /* oldest first */
    unsigned count;
    uint64_t taken, deleted, rollbacks, comparisons;
};

/* Takes a snapshot. If the album is full, it first deletes one. */
void album_take(struct album *album);

/* These two choose any snapshot, if there is one. */
void album_delete(struct album *album);
void album_roll_back(struct album *album);

/* Reads every snapshot whole. */
void album_verify(struct album *album);

/* Deletes all the snapshots, and waits for their space. */
void album_clear(struct album *album);
