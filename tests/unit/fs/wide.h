/* Pools that are wider than their stripes, for the tests of rebuilding onto free space. */
#pragma once

#include "backend/stripe/space.h"
#include "tests/unit/fs/fixture.h"

struct wide {
    struct rack *rack;
    struct fs_options options;
    struct fs *fs;
    uint64_t file, size;
};

/*
 * One disk for each letter, which is its failure domain. A capital one is twice as large. `spec`
 * needs no nodes. On success the pool is open, and the rack is the caller's in any case.
 */
int wide_try_create(struct wide *pool, struct pool_spec spec, const char *disks,
                    struct error *error);
struct wide wide_create(struct pool_spec spec, const char *disks);

/* Writes the pool's one file, up to that share of its space or with 100 until ENOSPC. */
void wide_fill(struct wide *pool, unsigned percent);

/* The observer may be NULL. */
void wide_reopen(struct wide *pool, rack_observer *observer, void *context);

void wide_lose(struct wide *pool, unsigned bay);

/* Only starts it. The new disk is like the old one. */
void wide_replace(struct wide *pool, unsigned bay, unsigned new_bay);

/* One pass, after which the pool must have its full redundancy. Returns the totals so far. */
struct repair_totals wide_repair(struct wide *pool);

struct space wide_space(const struct wide *pool);
uint64_t wide_slots_used(const struct wide *pool, unsigned bay);

/* Checks the file and the pool, and frees everything. */
void wide_finish(struct wide *pool);
