/*
 * Pages of the tree that were read or written lately, in clusters of neighbours. A page is found by
 * its number and its entry, which names one content for ever, so nothing here goes stale.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define CLUSTER_PAGES 32

struct page_cache;

struct page_cache *page_cache_new(void);
void page_cache_free(struct page_cache *cache);

/* Empties the cache, which then keeps at most this much: nothing, if that is less than a cluster.
 */
void page_cache_limit(struct page_cache *cache, uint64_t bytes);

/* With no `out`, only says whether the page is there. */
bool page_cache_get(struct page_cache *cache, uint32_t page, uint64_t entry, uint8_t *out);

/*
 * Whether the page's cluster has a place now. It takes another's only by asking twice in a row, so
 * that stray reads of a catalog far larger than the cache do not each fetch a cluster in vain.
 */
bool page_cache_admit(struct page_cache *cache, uint32_t page);

/* The same without waiting to be asked twice, for pages that are about to be read. */
void page_cache_expect(struct page_cache *cache, uint32_t page);

/* Does nothing unless the cluster has a place. */
void page_cache_put(struct page_cache *cache, uint32_t page, uint64_t entry, const uint8_t *bytes);
