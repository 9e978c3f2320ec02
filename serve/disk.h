/*
 * A disk that this host serves: a store that stays open and locked, and is opened anew when it has
 * gone and come back. Connections and jobs hold the store that they started with.
 */
#pragma once

#include "backend/node/store.h"
#include "base/buffer.h"
#include "serve/name.h"

#define MAX_DISKS 128

struct disk {
    char name[DISK_MAX_NAME], path[STORE_MAX_PATH];
    unsigned number;
    atomic_bool blank; /* a directory that stays empty until a client writes (invariant 6) */
    struct lock lock;
    struct store *store; /* NULL while it is gone */
    uint64_t size;
};

/* Both come before anything is served. Empty directories get `size`, or with 0 share the room. */
int disks_add(const char *name, const char *path, struct error *error);
int disks_size_blank(uint64_t size, struct error *error);

/* NULL if there is none. */
struct disk *disk_at(unsigned number);
struct disk *disk_named(const char *name);

/* For a new connection: the store, with a reference, opened anew if it had gone. */
int disk_connect(struct disk *disk, struct store **out, struct error *error);

/* The store as it is, with a reference. NULL if it is gone or blank. */
struct store *disk_store(struct disk *disk);

/* Whether the store has the range in one piece, so that a single request will do. */
bool disk_has_piece(const struct store *store, uint64_t offset, uint64_t length);

/* Any range may be read, and any memory will do. What is written must be whole blocks. */
int serve_read(struct disk *disk, struct store *store, void *data, size_t length, uint64_t offset);
int serve_write(struct disk *disk, struct store *store, const void *data, size_t length,
                uint64_t offset);
int serve_flush(struct disk *disk, struct store *store);

/* Frees room in a directory, or finds it. Finding changes no byte, so it needs no lease. */
int serve_trim(struct disk *disk, struct store *store, uint64_t length, uint64_t offset);
int serve_reserve(struct store *store, uint64_t length, uint64_t offset);

/* A job's wish to write a range later. Any other write to that range voids it. */
struct claim {
    struct store *store;
    uint64_t offset, length;
    bool voided, writing;
    LIST_ENTRY(claim) link;
};

void claim_begin(struct claim *claim);
void claim_end(struct claim *claim);

/* -ESTALE, with nothing written, if the claim is void or clock_uptime() has reached `until`. */
int claim_write(struct claim *claim, uint8_t *data, uint64_t until);
