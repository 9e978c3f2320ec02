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
    struct line *lines[LINES];
};

struct page_cache *page_cache_new(void)
{
    struct page_cache *cache = calloc(1, sizeof *cache);
    if (cache)
        lock_init(&cache->lock, LOCK_PAGE_CACHE);
    return cache;
}

void page_cache_free(struct page_cache *cache)
{
    for (size_t i = 0; cache && i < LINES; i++)
        free(cache->lines[i]);
    free(cache);
}

static struct line *line_holding(const struct page_cache *cache, uint32_t page)
{
    struct line *line = cache->lines[page / CLUSTER_PAGES % LINES];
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

bool page_cache_admit(struct page_cache *cache, uint32_t page)
{
    uint32_t cluster = page / CLUSTER_PAGES;
    struct line **place = &cache->lines[cluster % LINES];

    lock_take(&cache->lock);
    bool fresh = !*place;
    struct line *line = fresh ? *place = malloc(sizeof *line) : *place;
    if (line && (fresh || (line->cluster != cluster && line->rival == cluster))) {
        line->cluster = cluster;
        memset(line->entries, 0, sizeof line->entries);
    }
    if (line)
        line->rival = cluster;
    bool admitted = line && line->cluster == cluster;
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
