/*
 * Room that a store holds on a copy-on-write host, so that it can still commit when the host is
 * full (invariant 10). A commit overwrites labels and mirrors, and there no fallocate() covers an
 * overwrite. So a write that finds no room drops some ballast and tries again, and no slot gets new
 * room until the ballast is whole.
 *
 * One part is a file without a name, which no snapshot keeps. The other lies past the end of one of
 * the store's own files, and so is still there at the next mount.
 *
 * On other hosts there is no ballast, and these functions do what those of file.h do.
 */
#pragma once

#include "backend/node/host.h"
#include "backend/node/store.h"
#include "base/lock.h"

struct ballast {
    const struct store *store; /* NULL if there is to be none */
    struct host host;
    char directory[STORE_MAX_PATH];
    const int *carrier; /* the file that has the lasting part */
    LIST_ENTRY(ballast) link;

    struct lock lock;
    int fd; /* of the nameless part, or negative */
    bool impossible, has_lasting;
    uint64_t held; /* in the nameless part */
};

/* For a zeroed ballast of a writable store. Takes no room until the store is used. */
void ballast_init(struct ballast *ballast, const struct store *store, const struct host *host,
                  const char *directory, const int *carrier);
void ballast_destroy(struct ballast *ballast);

/* Takes what is lacking, as far as the host can spare it. */
void ballast_refill(struct ballast *ballast);

/* file_transfer(), at the ballast's expense if need be. */
int ballast_transfer(struct ballast *ballast, int fd, const struct store_request *request,
                     uint64_t offset);

/* file_reserve() for a free slot, whose contents may be dropped. */
int ballast_reserve(struct ballast *ballast, int fd, uint64_t offset, uint64_t length);

/* Punches out a free slot if its room would be of no use to the next write. */
void ballast_discard(struct ballast *ballast, int fd, uint64_t offset, uint64_t length);
