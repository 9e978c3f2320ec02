#include "backend/catalog/tree.h"

#include "backend/catalog/page_cache.h"
#include "backend/catalog/tree_units.h"
#include "base/wire.h"

#define BRANCH_PAGES (FANOUT * FANOUT)
#define SCAN_PAGES (FANOUT / 2) /* read at once for a scan; no leaf lies between them */
#define LONGEST_PAD 16          /* blocks of zeros that are written to save a seek */
#define MOST_PADDING 2048       /* in one checkpoint */

struct tree *tree_new(struct mirrors *row)
{
    struct tree *tree = calloc(1, sizeof *tree);
    if (!tree || !(tree->pages = page_cache_new())) {
        free(tree);
        return NULL;
    }
    tree->row = row;
    tree->roster = row->roster;
    tree->units_per_mirror = roster_column_bytes(row->roster) / BLOCK_BYTES / 2;
    lock_init(&tree->lock, LOCK_TREE);
    return tree;
}

void tree_free(struct tree *tree)
{
    if (!tree)
        return;
    for (size_t i = 0; i < CACHED_UNITS; i++)
        buffer_release(tree->cache[i].block);
    page_cache_free(tree->pages);
    free(tree);
}

void tree_limit_cache(struct tree *tree, uint64_t bytes)
{
    page_cache_limit(tree->pages, bytes);
}

static uint32_t branch_unit(uint32_t page)
{
    return page / BRANCH_PAGES * BRANCH_UNITS;
}

static uint32_t leaf_unit(uint32_t page)
{
    return branch_unit(page) + 1 + page / FANOUT % FANOUT * LEAF_UNITS;
}

static uint32_t page_unit(uint32_t page)
{
    return leaf_unit(page) + 1 + page % FANOUT;
}

unsigned tree_branches_for(uint32_t pages)
{
    return divide_up(pages, BRANCH_PAGES);
}

size_t tree_page_bytes(const struct tree *tree)
{
    return BLOCK_BYTES - (roster_key(tree->roster) ? PAGE_TRAILER_BYTES : 0);
}

size_t tree_mirrors_for(const struct tree *tree, uint32_t pages)
{
    return pages ? page_unit(pages - 1) / tree->units_per_mirror + 1 : 0;
}

uint32_t unit_home(const struct tree *tree, uint32_t unit, uint64_t entry)
{
    return (entry & 1) * tree->units_per_mirror + unit % tree->units_per_mirror;
}

void tree_note_bad_copy(struct tree *tree, size_t index, const struct mirror *mirror, unsigned copy,
                        uint64_t wrong_blocks)
{
    unsigned node = mirror->places[copy].node;
    if (copy_is_stale(mirror, copy) || !node_is_online(tree->roster, node))
        return;
    node_note_fault(tree->roster, node, FAULT_CHECKSUM, wrong_blocks);
    mirrors_set_stale(tree->row, index, node, true);
    tree->row->spoiled = true;
}

static bool is_promising(const struct tree *tree, const struct mirror *mirror, unsigned copy)
{
    unsigned node = mirror->places[copy].node;
    return !copy_is_stale(mirror, copy) && node_is_online(tree->roster, node) &&
           !node_is_slow(tree->roster, node);
}

static int open_one(const struct tree *tree, uint32_t unit, uint64_t entry, const uint8_t *block,
                    uint8_t *contents)
{
    struct unit_opener opener;

    unit_opener_init(&opener, tree);
    int result = unit_open(&opener, unit, entry, block);
    if (result == 0 && contents)
        memcpy(contents, opener.contents, BLOCK_BYTES);
    unit_opener_clear(&opener);
    return result;
}

/* Tries the promising copies briefly, and then the rest for as long as it takes. */
int unit_read(struct tree *tree, uint32_t unit, uint64_t entry, struct buffer **out,
              uint8_t *contents)
{
    size_t index = unit / tree->units_per_mirror;
    struct mirror mirror = mirrors_get(tree->row, index);
    uint32_t tried = 0;

    for (unsigned attempt = 0; mirror.count && attempt < 2 * mirror.count; attempt++) {
        unsigned copy = (attempt + index) % mirror.count;
        bool patient = attempt >= mirror.count;
        struct place place = mirror.places[copy];
        if (tried >> copy & 1 || (!patient && !is_promising(tree, &mirror, copy)))
            continue;

        struct buffer *block = buffer_new(BLOCK_BYTES);
        if (!block)
            return -ENOMEM;
        struct io io = {IO_READ,     (uint64_t)unit_home(tree, unit, entry) * BLOCK_BYTES,
                        BLOCK_BYTES, block,
                        block->data, 0};
        int result = slot_read(tree->roster, place, io, patient ? PATIENT : IMPATIENT);
        bool was_read = result == 0;
        if (was_read && (result = open_one(tree, unit, entry, block->data, contents)) == 0) {
            *out = block;
            return 0;
        }
        buffer_release(block);
        if (result == -ENOMEM)
            return result;
        if (result != -EINPROGRESS) {
            tried |= 1U << copy;
            tree_note_bad_copy(tree, index, &mirror, copy, was_read);
        }
    }
    return -EIO;
}

static struct cached *cache_line(struct tree *tree, uint32_t unit)
{
    return &tree->cache[(unit % BRANCH_UNITS ? unit : ~(unit / BRANCH_UNITS)) % CACHED_UNITS];
}

static void remember(struct tree *tree, uint32_t unit, uint64_t entry, struct buffer *block)
{
    struct cached *line = cache_line(tree, unit);

    lock_take(&tree->lock);
    struct buffer *old = line->block;
    *line = (struct cached){entry, buffer_hold(block)};
    lock_release(&tree->lock);
    buffer_release(old);
}

static struct buffer *recall(struct tree *tree, uint32_t unit, uint64_t entry)
{
    struct cached *line = cache_line(tree, unit);

    lock_take(&tree->lock);
    struct buffer *block = entry && line->entry == entry ? buffer_hold(line->block) : NULL;
    lock_release(&tree->lock);
    return block;
}

/* A branch or leaf, which the caller must not change. NULL if it was never written. */
static int read_parent(struct tree *tree, uint32_t unit, uint64_t entry, struct buffer **out)
{
    *out = recall(tree, unit, entry);
    if (*out || !entry)
        return 0;

    int result = unit_read(tree, unit, entry, out, NULL);
    if (result == 0)
        remember(tree, unit, entry, *out);
    return result;
}

static int descend(struct tree *tree, uint32_t parent, unsigned child, uint64_t *entry)
{
    struct buffer *block;
    int result = read_parent(tree, parent, *entry, &block);

    *entry = result == 0 && block ? load64(block->data + 8 * child) : 0;
    if (result == 0)
        buffer_release(block);
    return result;
}

uint64_t unit_branch(const struct tree_top *top, uint32_t unit)
{
    uint32_t branch = unit / BRANCH_UNITS;
    return branch < tree_branches_for(top->pages) ? top->branches[branch] : 0;
}

int unit_entry(struct tree *tree, uint64_t branch, uint32_t unit, uint64_t *entry)
{
    uint32_t within = unit % BRANCH_UNITS;

    *entry = branch;
    if (within == 0)
        return 0;

    uint32_t leaf = (within - 1) / LEAF_UNITS, page = (within - 1) % LEAF_UNITS;
    int result = descend(tree, unit - within, leaf, entry);
    return result < 0 || page == 0 ? result : descend(tree, unit - page, page - 1, entry);
}

/* Returns how many of the blocks are wrong. */
static unsigned cache_run(struct tree *tree, uint32_t first, const uint64_t *entries,
                          uint32_t count, const uint8_t *block)
{
    struct unit_opener opener;
    unsigned wrong = 0;

    unit_opener_init(&opener, tree);
    for (uint32_t i = 0; i < count; i++, block += BLOCK_BYTES) {
        if (!entries[i])
            continue;
        int result = unit_open(&opener, page_unit(first) + i, entries[i], block);
        if (result == 0)
            page_cache_put(tree->pages, first + i, entries[i], opener.contents);
        wrong += result == -EBADMSG;
    }
    unit_opener_clear(&opener);
    return wrong;
}

/* Caches the pages from `first` on whose `entries` are not 0. They share a mirror and a home. */
static void read_run(struct tree *tree, uint32_t first, const uint64_t *entries, uint32_t count)
{
    uint32_t unit = page_unit(first);
    size_t index = unit / tree->units_per_mirror;
    struct mirror mirror = mirrors_get(tree->row, index);
    unsigned attempt = 0;

    while (attempt < mirror.count && !is_promising(tree, &mirror, (attempt + index) % mirror.count))
        attempt++;
    struct buffer *run = attempt < mirror.count ? buffer_new((size_t)count * BLOCK_BYTES) : NULL;
    if (!run)
        return;

    unsigned copy = (attempt + index) % mirror.count, wrong = 0;
    uint64_t offset = (uint64_t)unit_home(tree, unit, entries[0]) * BLOCK_BYTES;
    struct io io = {IO_READ, offset, (uint64_t)count * BLOCK_BYTES, run, run->data, 0};
    int result = slot_read(tree->roster, mirror.places[copy], io, IMPATIENT);
    if (result == 0)
        wrong = cache_run(tree, first, entries, count, run->data);
    buffer_release(run);
    if (wrong || (result < 0 && result != -ENOMEM && result != -EINPROGRESS))
        tree_note_bad_copy(tree, index, &mirror, copy, wrong);
}

/* One request brings the page and those from `start` to `end` that lie beside it. It may fail. */
static void read_range(struct tree *tree, struct tree_spot spot, unsigned home, uint32_t start,
                       uint32_t end)
{
    uint32_t page = spot.page, first = page, last = page;
    uint64_t entries[SCAN_PAGES] = {0};

    for (uint32_t other = start; other < MIN(end, spot.pages); other++) {
        uint64_t entry;
        if (page_unit(other) / tree->units_per_mirror != page_unit(page) / tree->units_per_mirror)
            continue;
        if (unit_entry(tree, spot.branch, page_unit(other), &entry) < 0)
            return;
        if (entry && (entry & 1) == home && !page_cache_get(tree->pages, other, entry, NULL)) {
            entries[other - start] = entry;
            first = MIN(first, other);
            last = MAX(last, other);
        }
    }
    if (entries[page - start])
        read_run(tree, first, entries + (first - start), last + 1 - first);
}

/* A miss near the last one is part of a scan, which may go either way and skips other tables. */
static void read_neighbours(struct tree *tree, struct tree_spot spot, unsigned home)
{
    uint32_t page = spot.page;
    int64_t last = (int64_t)atomic_exchange(&tree->last_miss, page + 1) - 1;
    bool scanning = last >= 0 && last / CLUSTER_PAGES != page / CLUSTER_PAGES &&
                    llabs(last / SCAN_PAGES - page / SCAN_PAGES) <= 1;
    uint32_t count = scanning ? SCAN_PAGES : CLUSTER_PAGES, start = round_down(page, count);

    for (uint32_t i = 0; scanning && i < count && start + i < spot.pages; i += CLUSTER_PAGES)
        page_cache_expect(tree->pages, start + i);
    if (page_cache_admit(tree->pages, page))
        read_range(tree, spot, home, start, start + count);
}

struct tree_spot tree_locate(const struct tree_top *top, uint32_t page)
{
    return (struct tree_spot){page, top->pages,
                              page < top->pages ? top->branches[page / BRANCH_PAGES] : 0};
}

int tree_read(struct tree *tree, struct tree_spot spot, uint8_t *out)
{
    uint64_t entry;
    int result = unit_entry(tree, spot.branch, page_unit(spot.page), &entry);
    if (result < 0 || !entry) {
        memset(out, 0, BLOCK_BYTES);
        return result;
    }

    if (!page_cache_get(tree->pages, spot.page, entry, NULL))
        read_neighbours(tree, spot, entry & 1);
    if (page_cache_get(tree->pages, spot.page, entry, out))
        return 0;

    struct buffer *block = NULL;
    result = unit_read(tree, page_unit(spot.page), entry, &block, out);
    buffer_release(block);
    return result;
}

/* As descend(), but false if the parent is not in memory. */
static bool peek_below(struct tree *tree, uint32_t parent, unsigned child, uint64_t *entry)
{
    struct buffer *block = recall(tree, parent, *entry);
    if (!block)
        return *entry == 0;

    *entry = load64(block->data + 8 * child);
    buffer_release(block);
    return true;
}

bool tree_peek(struct tree *tree, struct tree_spot spot, uint8_t *out)
{
    uint64_t entry = spot.branch;

    if (!peek_below(tree, branch_unit(spot.page), spot.page / FANOUT % FANOUT, &entry) ||
        !peek_below(tree, leaf_unit(spot.page), spot.page % FANOUT, &entry))
        return false;
    if (entry)
        return page_cache_get(tree->pages, spot.page, entry, out);
    memset(out, 0, BLOCK_BYTES);
    return true;
}

/* A checkpoint in the making. */
struct update {
    struct tree *tree;
    const struct page_image *next, *end;
    uint32_t pages;
    bool shrinking;
    size_t padding;
    ARRAY(struct scattered) placed;

    struct page_cipher cipher;
    struct buffer *encrypted; /* a block for each page, the last first. NULL if the pool is plain */
};

/* Gives a unit its other home, and updates its entry. Takes `owned`. */
static int place(struct update *update, uint32_t unit, uint64_t *entry, const uint8_t *bytes,
                 struct buffer *owned)
{
    struct tree *tree = update->tree;

    int result = unit_make_entry(tree, unit, bytes, *entry ? !(*entry & 1) : 0, entry);
    if (result == 0)
        result = array_push(&update->placed,
                            (struct scattered){unit / tree->units_per_mirror,
                                               unit_home(tree, unit, *entry), bytes, owned});
    if (result < 0)
        buffer_release(owned);
    else if (owned)
        remember(tree, unit, *entry, owned);
    return result;
}

static int place_page(struct update *update, uint64_t *entry)
{
    const struct page_image *image = update->next++;
    const uint8_t *bytes = image->bytes;
    uint32_t unit = page_unit(image->number);

    if (update->encrypted) {
        uint8_t *block = update->encrypted->data + (update->end - update->next) * BLOCK_BYTES;
        int result = page_encrypt(&update->cipher, unit, image->bytes, block);
        if (result < 0)
            return result;
        bytes = block;
    }
    int result = place(update, unit, entry, bytes, NULL);
    if (result == 0 && page_cache_admit(update->tree->pages, image->number))
        page_cache_put(update->tree->pages, image->number, *entry, image->bytes);
    return result;
}

/* The home that a leaf gives its `child`, or -1. */
static int home_in(const struct buffer *leaf, unsigned child)
{
    uint64_t entry = leaf ? load64(leaf->data + 8 * child) : 0;
    return entry ? (int)(entry & 1) : -1;
}

/*
 * Joins a page that has just moved to the last one that moved the same way, by filling the homes
 * between them with zeros. Invariant 1 allows that only if the `old` leaf uses none of those.
 */
static int pad(struct update *update, uint32_t page, const struct buffer *old,
               const struct buffer *new)
{
    const struct tree *tree = update->tree;
    uint32_t unit = page_unit(page), child = page % FANOUT, gap = 0;
    uint32_t reach = MIN(MIN(child, unit % tree->units_per_mirror), LONGEST_PAD + 1);
    int home = home_in(new, child);

    if (home < 0 || home == home_in(old, child))
        return 0;
    for (; gap < reach && home_in(new, child - 1 - gap) != home; gap++)
        if (home_in(old, child - 1 - gap) == home)
            return 0;
    if (gap == reach || home_in(old, child - 1 - gap) == home ||
        update->padding + gap > MOST_PADDING)
        return 0;

    update->padding += gap;
    for (; gap > 0; gap--) {
        struct scattered zeros = {.mirror = unit / tree->units_per_mirror,
                                  .block = unit_home(tree, unit - gap, home)};
        if (array_push(&update->placed, zeros) < 0)
            return -ENOMEM;
    }
    return 0;
}

/* Rewrites whatever changes among the `span` pages from `first` on. Recurses twice. */
static int rewrite(struct update *update, uint32_t first, uint32_t span, uint64_t *entry)
{
    bool changed = update->next < update->end && update->next->number < first + span;
    bool cut = update->shrinking && first + span > update->pages;

    if (first >= update->pages)
        *entry = 0;
    if (first >= update->pages || (!changed && !cut))
        return 0;
    if (span == 1)
        return place_page(update, entry);

    uint32_t unit = span == FANOUT ? leaf_unit(first) : branch_unit(first);
    struct buffer *old = NULL, *block = buffer_zeroed(BLOCK_BYTES);
    int result = block ? read_parent(update->tree, unit, *entry, &old) : -ENOMEM;

    for (unsigned i = 0; result == 0 && i < FANOUT; i++) {
        uint64_t child = old ? load64(old->data + 8 * i) : 0;
        result = rewrite(update, first + i * (span / FANOUT), span / FANOUT, &child);
        store64(block->data + 8 * i, child);
        if (result == 0 && span == FANOUT)
            result = pad(update, first + i, old, block);
    }
    buffer_release(old);
    if (result < 0) {
        buffer_release(block);
        return result;
    }
    return place(update, unit, entry, block->data, block);
}

int tree_write(struct tree *tree, struct tree_top *top, uint32_t pages,
               const struct page_image *images, size_t count)
{
    struct update update = {
        tree, images, images + count, pages, pages < top->pages, .cipher = unit_cipher(tree)};
    int result = 0;

    if (update.cipher.master && count && !(update.encrypted = buffer_new(count * BLOCK_BYTES)))
        result = -ENOMEM;
    for (unsigned i = 0; result == 0 && i < TREE_MAX_BRANCHES; i++)
        result = rewrite(&update, i * BRANCH_PAGES, BRANCH_PAGES, &top->branches[i]);
    top->pages = pages;
    tree->cost = (struct scatter_cost){0};
    if (result == 0 && update.placed.count)
        result = scatter_write(tree->row, update.placed.items, update.placed.count, &tree->cost);

    for (size_t i = 0; i < update.placed.count; i++)
        buffer_release(update.placed.items[i].owned);
    free(update.placed.items);
    buffer_release(update.encrypted);
    page_cipher_clear(&update.cipher);
    return result;
}

struct scatter_cost tree_write_cost(const struct tree *tree)
{
    return tree->cost;
}
