/*
 * Who keeps the bytes of a stripe alive. Its live bytes are the union of what its owners cover.
 *
 * Most owners overlap no other. They are *alone*, and cost nothing here. Where some do overlap, the
 * table `share` says how many owners each range has:
 *
 *     owners    a: |---------------------|          d: |------|
 *               b:        |-------|
 *               c:            |-----------------|
 *     shares       |  1   | 2 | 3 |  2   |  1   |
 *
 * An owner is *counted* over its whole length or not at all, and shares cover nothing else. So the
 * owners of any byte are found without a search of its whole stripe: they are as many as its share
 * says, or else only the nearest one can be.
 *
 * A pool gets the table, and a feature bit, when it first shares. Each function needs the catalog's
 * lock.
 */
#pragma once

#include "fs/data/owner.h"

struct share {
    struct piece piece;
    int64_t owners[AGES];
};

typedef ARRAY(struct share) share_list;

bool shares_exist(const struct catalog *catalog);

/* In a transaction that does nothing else: shares_exist() is true once that has ended. */
int shares_create(struct catalog *catalog);

/* Appends up to `most` shares that overlap a range, in order, whole. */
int shares_in(struct catalog *catalog, struct piece range, size_t most, share_list *out);

/* 1 if any part of the range is counted, and 0 if none is. */
int shares_any_in(struct catalog *catalog, struct piece range);

/*
 * One step of a walk through all the owners of a range, which may span transactions. Looks at up to
 * `most` rows, and appends those that overlap it, whole, by falling position. 1 if there may be
 * more.
 */
int shares_walk_owners(struct catalog *catalog, struct piece range, struct owner_walk *walk,
                       size_t most, owner_list *out);

/* One transaction's changes of ownership. Those to one stripe in a row change its row once. */
struct tally {
    struct stripes *stripes;
    uint64_t stripe;
    int64_t live_bytes; /* that it has gained */
    size_t shares;      /* that it has gone through, and not yet charged for */
};

/* Bytes that nothing has referred to yet get a current owner. */
int tally_add_fresh(struct tally *tally, struct piece piece);

/* Any bytes get more owners. Comes before their rows are inserted. */
int tally_add(struct tally *tally, struct piece piece, enum age age, int64_t owners);
int tally_remove(struct tally *tally, struct piece piece, enum age age, int64_t owners);

/* An owner has gone into the history, or come back out of it, and now has this age. */
int tally_change_age(struct tally *tally, struct piece piece, enum age age);

/* Lowers a budget by the shares that it has gone through since the last time, or else by 1. */
void tally_charge(struct tally *tally, size_t *budget);

/* Must come before the transaction ends. Passes on a `result` that is negative. */
int tally_end(struct tally *tally, int result);

/*
 * Inserts an owner that has been tallied, as part of the row before it if it can be. With
 * `both_ways` it also looks at the row after.
 */
int shares_place_owner(struct catalog *catalog, const struct owner *owner, bool both_ways);
