#include "backend/catalog/page_cache.h"

#include <stdlib.h>
#include <string.h>

#include "base/buffer.h"
#include "base/lock.h"
#include "base/util.h"

#define LINES (192 * MIB / BLOCK_BYTES / CLUSTER_PAGES) /* over a million files */

struct line {
    uint32_t cluster, rival;
    uint64_t entries[CLUSTER_PAGES]; /* 0 where there is no page */
    uint8_t pages[CLUSTER_PAGES][BLOCK_BYTES];
};

struct page_cache {
    struct lock lock;
    size_t count; /* of the lines that may be used */
    struct line *lines[LINES];
};

struct page_cache *page_cache_new(void)
{
    struct page_cache *cache = calloc(1, sizeof *cache);
    if (!cache)
        return NULL;
    lock_init(&cache->lock, LOCK_PAGE_CACHE);
    cache->count = LINES;
    return cache;
}

void page_cache_free(struct page_cache *cache)
{
    for (size_t i = 0; cache && i < LINES; i++)
        free(cache->lines[i]);
    free(cache);
}

void page_cache_limit(struct page_cache *cache, uint64_t bytes)
{
    lock_take(&cache->lock);
    for (size_t i = 0; i < cache->count; i++) {
        free(cache->lines[i]);
        cache->lines[i] = NULL;
    }
    cache->count = MIN(bytes / BLOCK_BYTES / CLUSTER_PAGES, LINES);
    lock_release(&cache->lock);
}

static struct line *line_holding(const struct page_cache *cache, uint32_t page)
{
    struct line *line = cache->count ? cache->lines[page / CLUSTER_PAGES % cache->count] : NULL;
    return line && line->cluster == page / CLUSTER_PAGES ? line : NULL;
}

bool page_cache_get(struct page_cache *cache, uint32_t page, uint64_t entry, uint8_t *out)
{
    lock_take(&cache->lock);
    struct line *line = line_holding(cache, page);
    bool found = line && entry && line->entries[page % CLUSTER_PAGES] == entry;
    if (found) {
        line->rival = line->cluster;
        if (out)
            memcpy(out, line->pages[page % CLUSTER_PAGES], BLOCK_BYTES);
    }
    lock_release(&cache->lock);
    return found;
}

static bool admit(struct line **place, uint32_t cluster)
{
    bool fresh = !*place;
    if (fresh && !(*place = malloc(sizeof **place)))
        return false;

    struct line *line = *place;
    if (fresh || (line->cluster != cluster && line->rival == cluster)) {
        line->cluster = cluster;
        memset(line->entries, 0, sizeof line->entries);
    }
    line->rival = cluster;
    return line->cluster == cluster;
}

bool page_cache_admit(struct page_cache *cache, uint32_t page)
{
    uint32_t cluster = page / CLUSTER_PAGES;

    lock_take(&cache->lock);
    bool admitted = cache->count && admit(&cache->lines[cluster % cache->count], cluster);
    lock_release(&cache->lock);
    return admitted;
}

void page_cache_expect(struct page_cache *cache, uint32_t page)
{
    if (!page_cache_admit(cache, page))
        page_cache_admit(cache, page);
}

void page_cache_put(struct page_cache *cache, uint32_t page, uint64_t entry, const uint8_t *bytes)
{
    lock_take(&cache->lock);
    struct line *line = line_holding(cache, page);
    if (line) {
        line->entries[page % CLUSTER_PAGES] = entry;
        memcpy(line->pages[page % CLUSTER_PAGES], bytes, BLOCK_BYTES);
    }
    lock_release(&cache->lock);
}
