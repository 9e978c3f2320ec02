/*
 * A rack of simulated disks, in memory: the kind of node that only tests use. Its power can be cut,
 * and each disk can go wrong in the ways that real ones do. Any thread may call any function.
 */
#pragma once

#include "backend/node/store.h"
#include "tests/support/harness.h"

#define RACK_BAYS 16

struct rack;

/* For pool_options.opener. It knows the paths of rack_path(), and no others. */
store_opener rack_open;

/* With empty bays. */
struct rack *rack_new(void);

/* Stores that are still open keep their disks until they are closed. */
void rack_free(struct rack *rack);

const char *rack_path(const struct rack *rack, unsigned bay);

/* A new rack, as this one is at one instant, with the same writes still unflushed. */
struct rack *rack_copy(struct rack *rack);

/* Every disk loses power, as medium_lose_power() describes. */
void rack_lose_power(struct rack *rack, struct dice *dice);

/*
 * Called before each request, with no lock held. Returns 0 to let it go ahead, an error for it to
 * fail with, or REQUEST_IGNORED for it to succeed without being done.
 */
typedef int rack_observer(void *context, unsigned bay, const struct store_request *request);
#define REQUEST_IGNORED 1

/* Only while no pool is open on the rack. */
void rack_observe(struct rack *rack, rack_observer *observer, void *context);

enum condition {
    DISK_ABSENT, /* stores that were open stay dead, even once the disk is back */
    DISK_WORKING,
    DISK_FAILING, /* every transfer gives EIO */
    DISK_READ_ONLY,
    DISK_SLOW,
    DISK_HUNG, /* requests wait, and are carried out when the condition changes */
};

/* Puts a blank, working disk in the bay, in place of any other. */
void disk_insert(struct rack *rack, unsigned bay, uint64_t size);

/* Puts a copy of another disk in the bay, in the same way. */
void disk_insert_copy(struct rack *rack, unsigned bay, struct rack *from, unsigned from_bay);

void disk_set(struct rack *rack, unsigned bay, enum condition condition);
enum condition disk_condition(struct rack *rack, unsigned bay);

/* Makes the disk absent, and cuts its power. */
void disk_pull(struct rack *rack, unsigned bay, struct dice *dice);

/* Whole blocks, behind the pool's back. The write is durable. */
void disk_read(struct rack *rack, unsigned bay, uint64_t offset, uint64_t length, void *out);
void disk_write(struct rack *rack, unsigned bay, uint64_t offset, uint64_t length,
                const void *bytes);

/* Flips a bit of the block, or makes it unreadable until it is next written. */
void disk_rot(struct rack *rack, unsigned bay, uint64_t offset, struct dice *dice);

/* Makes every block readable again. */
void disk_remap(struct rack *rack, unsigned bay);
