/*
 * Trimming free slots, which destroys their bytes.
 *
 * A slot that is being trimmed stays free, so no write is refused for a trim's sake and no count of
 * space changes. It lies behind a *fence* instead: it may be given out, but whatever is to be
 * written there waits until the trim has ended, or its node has failed.
 */
#pragma once

#include "backend/node/slots.h"

/* Slots that follow each other on one node. */
struct slot_run {
    uint32_t first, count;
};

/* Whether slots_release() trims what a commit has given up. */
void trim_set_automatic(struct roster *roster, bool on);
bool trim_is_automatic(const struct roster *roster);

/* For slots that the caller has taken, and that nothing refers to. A failure is passed over. */
void trim_taken(struct roster *roster, const struct place *places, size_t count);

/* Only one caller at a time may put up fences. False if another has begun. */
bool trim_begin(struct roster *roster);
void trim_end(struct roster *roster);

/* Moves `*slot` up to the node's next free one. False if there is none. */
bool trim_find_free(struct roster *roster, unsigned index, uint32_t *slot);

/*
 * Fences the free slots from `first` on and below `limit`, as many as suit one request, and adds
 * that request to the batch. There may be none. Nothing may be waited for until the batch is run.
 */
struct slot_run trim_fence(struct roster *roster, struct batch *batch, unsigned index,
                           uint32_t first, uint32_t limit);

/* Once the batch has been run. */
void trim_lift_fences(struct roster *roster);

/* For node_request(): returns when the range lies behind no fence. */
void trim_await(struct roster *roster, unsigned index, const struct io *io);
