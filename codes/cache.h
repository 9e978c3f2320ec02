/*
 * A cache of immutable, reference-counted objects, bounded in bytes. It drops the least recently
 * used; one that somebody still holds lives on outside it. Safe to share between threads.
 */
#pragma once

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/queue.h>

#include "base/lock.h"

#define CACHE_BUCKETS 4096

struct cache_key {
    const uint64_t *words;
    size_t count;
};

/* The first member of each cached object. */
struct cached {
    atomic_uint references;
    void (*destroy)(struct cached *object);

    /* Under the cache's lock. */
    uint64_t *key, hash;
    size_t key_words, bytes;
    LIST_ENTRY(cached) bucket;
    TAILQ_ENTRY(cached) age;
};

struct cache {
    struct lock lock;
    size_t bytes, limit;
    TAILQ_HEAD(, cached) oldest_first;
    LIST_HEAD(, cached) buckets[CACHE_BUCKETS];
};

/* Gives the caller the only reference. */
void cached_init(struct cached *object, void (*destroy)(struct cached *object));
void cached_release(struct cached *object);

void cache_init(struct cache *cache, size_t limit);
void cache_destroy(struct cache *cache);

/* A new reference, or NULL. */
struct cached *cache_find(struct cache *cache, struct cache_key key);

/* Takes a reference of its own. Does nothing if the key is there already, or memory is short. */
void cache_insert(struct cache *cache, struct cache_key key, struct cached *object, size_t bytes);
