#include "codes/cache.h"

#include <stdlib.h>
#include <string.h>

void cached_init(struct cached *object, void (*destroy)(struct cached *object))
{
    *object = (struct cached){.destroy = destroy};
    atomic_init(&object->references, 1);
}

void cached_release(struct cached *object)
{
    if (atomic_fetch_sub(&object->references, 1) > 1)
        return;
    free(object->key);
    object->destroy(object);
}

void cache_init(struct cache *cache, size_t limit)
{
    memset(cache, 0, sizeof *cache);
    cache->limit = limit;
    lock_init(&cache->lock, LOCK_CODE_CACHE);
    TAILQ_INIT(&cache->oldest_first);
}

/* Drops objects, oldest first, until at most `bytes` are cached. */
static void shrink(struct cache *cache, size_t bytes)
{
    struct cached *object = TAILQ_FIRST(&cache->oldest_first);
    while (object && cache->bytes > bytes) {
        struct cached *newer = TAILQ_NEXT(object, age);
        TAILQ_REMOVE(&cache->oldest_first, object, age);
        LIST_REMOVE(object, bucket);
        cache->bytes -= object->bytes;
        cached_release(object);
        object = newer;
    }
}

void cache_destroy(struct cache *cache)
{
    shrink(cache, 0);
    lock_destroy(&cache->lock);
}

static uint64_t hash_of(struct cache_key key)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < key.count; i++) {
        hash = (hash ^ key.words[i]) * UINT64_C(0x9e3779b97f4a7c15) + 1;
        hash ^= hash >> 32;
    }
    return hash;
}

static struct cached *look_up(struct cache *cache, struct cache_key key, uint64_t hash)
{
    struct cached *object;
    LIST_FOREACH (object, &cache->buckets[hash % CACHE_BUCKETS], bucket)
        if (object->hash == hash && object->key_words == key.count &&
            !memcmp(object->key, key.words, key.count * sizeof *key.words))
            return object;
    return NULL;
}

struct cached *cache_find(struct cache *cache, struct cache_key key)
{
    uint64_t hash = hash_of(key);
    lock_take(&cache->lock);
    struct cached *object = look_up(cache, key, hash);
    if (object) {
        atomic_fetch_add(&object->references, 1);
        TAILQ_REMOVE(&cache->oldest_first, object, age);
        TAILQ_INSERT_TAIL(&cache->oldest_first, object, age);
    }
    lock_release(&cache->lock);
    return object;
}

void cache_insert(struct cache *cache, struct cache_key key, struct cached *object, size_t bytes)
{
    size_t key_bytes = key.count * sizeof *key.words;
    object->hash = hash_of(key);
    object->key_words = key.count;
    object->bytes = bytes + key_bytes;
    object->key = malloc(key_bytes);
    if (!object->key)
        return;
    memcpy(object->key, key.words, key_bytes);

    lock_take(&cache->lock);
    if (!look_up(cache, key, object->hash)) {
        atomic_fetch_add(&object->references, 1);
        LIST_INSERT_HEAD(&cache->buckets[object->hash % CACHE_BUCKETS], object, bucket);
        TAILQ_INSERT_TAIL(&cache->oldest_first, object, age);
        cache->bytes += object->bytes;
        /* Even an object above the limit stays until the next one comes. */
        shrink(cache, object->bytes > cache->limit ? object->bytes : cache->limit);
    }
    lock_release(&cache->lock);
}
