/* What an administrator or the background would do to a pool. None of it changes any file. */
#pragma once

#include "tests/support/rig.h"

/* A code, and how many disks to put it on. */
struct layout {
    const char *code;
    unsigned disks;
    const char *other_code; /* to convert to */
};

/* The losses that the default code tolerates. */
unsigned chore_tolerance(struct fs *fs);

/* Moves everything out of some stripe. */
int chore_clean(struct fs *fs, struct dice *dice);

struct rearranged {
    uint64_t packed_bytes, defragmented_bytes;
};

/*
 * Has the open stripe packed, if it held fewer pieces than about `turns`, and then defragments all
 * files. Adds to `total`.
 */
int chore_rearrange(struct fs *fs, unsigned turns, struct rearranged *total);

/* Some bay that holds a disk, and is not among `except`, which has a bit for each bay. */
unsigned chore_pick_disk(struct rack *rack, uint32_t except, struct dice *dice);

/* As rig_node_in(), for a bay that must have one. */
unsigned chore_node_in(struct fs *fs, struct rack *rack, unsigned bay);

/* Puts a blank disk into a bay that is empty and not among `except`, and returns the bay. */
unsigned chore_insert_disk(struct rack *rack, uint32_t except);

/* Starts to replace the node in a bay with the disk in another. */
void chore_replace(struct fs *fs, struct rack *rack, unsigned old_bay, unsigned new_bay);

/* Returns the new disk's bay. */
unsigned chore_add_disk(struct fs *fs, struct rack *rack, bool spare);

/* Drains the node, and empties its bay. */
void chore_remove_disk(struct fs *fs, struct rack *rack, unsigned bay);

/* Of everything. -EBADMSG if any of it is beyond healing. */
int chore_scrub(struct fs *fs, struct scrub_report *report);

/* Makes the disk work, and lets its node back in without waiting for the pool to notice. */
void chore_bring_back(struct fs *fs, struct rack *rack, unsigned bay);

/* Sets the default code, changes the compression if the variant has any, and converts every file.
 */
void chore_convert(struct fs *fs, const char *code);

/* Returns once the pool has its full redundancy, and no node is leaving. */
void chore_repair(struct fs *fs);
