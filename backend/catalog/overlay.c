#include "backend/catalog/overlay.h"

#define LINE_BYTES 64
#define LINES (BLOCK_BYTES / LINE_BYTES)
#define ALL_LINES UINT64_MAX
#define PAGE_HEADER_BYTES 12

struct page {
    uint64_t unrecorded; /* a bit for each line */
    bool changed;        /* since the last snapshot */
    uint8_t bytes[BLOCK_BYTES];
};

static struct page *find(const struct overlay *overlay, uint32_t number)
{
    return table_get(&overlay->pages, (uint64_t)number + 1);
}

static struct page *find_or_add(struct overlay *overlay, uint32_t number)
{
    struct table_entry *entry = table_insert(&overlay->pages, (uint64_t)number + 1);
    if (!entry)
        return NULL;
    if (!entry->value && !(entry->value = calloc(1, sizeof(struct page)))) {
        table_remove(&overlay->pages, entry);
        return NULL;
    }
    return entry->value;
}

static void drop_pages(struct overlay *overlay, uint32_t from, bool unchanged_too)
{
    struct table *pages = &overlay->pages;

    for (size_t i = 0; i < pages->capacity; i++) {
        struct table_entry *entry = &pages->entries[i];
        while (entry->key &&
               (entry->key > from || (unchanged_too && !((struct page *)entry->value)->changed))) {
            free(entry->value);
            table_remove(pages, entry);
        }
    }
}

void overlay_clear(struct overlay *overlay)
{
    drop_pages(overlay, 0, true);
    table_clear(&overlay->pages);
    free(overlay->dirty.items);
}

bool overlay_is_consistent(const struct overlay *overlay)
{
    size_t unrecorded = 0, bytes = 0;

    for (size_t i = 0; i < overlay->pages.capacity; i++) {
        const struct table_entry *entry = &overlay->pages.entries[i];
        const struct page *page = entry->value;
        if (!entry->key)
            continue;
        if (entry->key > overlay->page_count || (page->unrecorded && !page->changed))
            return false;
        if (page->unrecorded) {
            unrecorded++;
            bytes += PAGE_HEADER_BYTES + __builtin_popcountll(page->unrecorded) * LINE_BYTES;
        }
    }
    return unrecorded <= overlay->dirty.count && bytes <= overlay->dirty_bytes;
}

const uint8_t *overlay_get(const struct overlay *overlay, uint32_t number)
{
    const struct page *page = find(overlay, number);
    return page ? page->bytes : NULL;
}

int overlay_put(struct overlay *overlay, uint32_t number, const uint8_t *bytes)
{
    if (number >= TREE_MAX_PAGES)
        return -ENOSPC;
    struct page *page =
        array_reserve(&overlay->dirty, 1) == 0 ? find_or_add(overlay, number) : NULL;
    if (!page)
        return -ENOMEM;

    uint64_t lines = page->changed ? page->unrecorded : ALL_LINES;
    for (uint64_t same = ~lines; same; same &= same - 1) {
        size_t at = (size_t)__builtin_ctzll(same) * LINE_BYTES;
        if (memcmp(page->bytes + at, bytes + at, LINE_BYTES) != 0)
            lines |= same & -same;
    }
    if (lines && !page->unrecorded) {
        overlay->dirty.items[overlay->dirty.count++] = number;
        overlay->dirty_bytes += PAGE_HEADER_BYTES;
    }
    overlay->dirty_bytes += (size_t)__builtin_popcountll(lines & ~page->unrecorded) * LINE_BYTES;
    overlay->page_count = MAX(overlay->page_count, number + 1);
    page->unrecorded = lines;
    page->changed = true;
    memcpy(page->bytes, bytes, BLOCK_BYTES);
    return 0;
}

void overlay_truncate(struct overlay *overlay, uint32_t page_count)
{
    if (page_count < overlay->page_count)
        drop_pages(overlay, page_count, false);
    overlay->page_count = page_count;
}

void overlay_encode(struct overlay *overlay, struct wire *wire)
{
    wire_put(wire, 4, overlay->page_count);
    for (size_t i = 0; i < overlay->dirty.count; i++) {
        struct page *page = find(overlay, overlay->dirty.items[i]);
        if (!page || !page->unrecorded)
            continue;
        wire_put(wire, 8, page->unrecorded);
        wire_put(wire, 4, overlay->dirty.items[i]);
        for (unsigned line = 0; line < LINES; line++)
            if (page->unrecorded >> line & 1)
                wire_put_bytes(wire, page->bytes + line * LINE_BYTES, LINE_BYTES);
        page->unrecorded = 0;
    }
    wire_put(wire, 8, 0);
    overlay->dirty.count = overlay->dirty_bytes = 0;
}

int overlay_apply(struct overlay *overlay, struct wire *wire)
{
    uint32_t page_count = wire_get(wire, 4);
    if (page_count > TREE_MAX_PAGES)
        return -EUCLEAN;
    overlay_truncate(overlay, page_count);

    for (uint64_t lines; (lines = wire_get(wire, 8));) {
        uint32_t number = wire_get(wire, 4);
        if (number >= page_count || (lines != ALL_LINES && !find(overlay, number)))
            return -EUCLEAN;
        struct page *page = find_or_add(overlay, number);
        if (!page)
            return -ENOMEM;
        page->changed = true;
        for (unsigned line = 0; line < LINES; line++)
            if (lines >> line & 1)
                wire_get_bytes(wire, page->bytes + line * LINE_BYTES, LINE_BYTES);
    }
    return wire->overrun ? -EUCLEAN : 0;
}

static int by_number(const void *a, const void *b)
{
    uint32_t left = ((const struct page_image *)a)->number;
    uint32_t right = ((const struct page_image *)b)->number;
    return (left > right) - (left < right);
}

int overlay_snapshot(struct overlay *overlay, struct overlay_snapshot *out)
{
    const struct table *pages = &overlay->pages;

    *out = (struct overlay_snapshot){.images = calloc(pages->count + 1, sizeof *out->images),
                                     .memory = buffer_new(pages->count * BLOCK_BYTES)};
    if (!out->images || !out->memory) {
        overlay_snapshot_free(out);
        return -ENOMEM;
    }
    for (size_t i = 0; i < pages->capacity; i++) {
        struct page *page = pages->entries[i].value;
        if (!pages->entries[i].key)
            continue;
        uint8_t *copy =
            memcpy(out->memory->data + out->count * BLOCK_BYTES, page->bytes, BLOCK_BYTES);
        out->images[out->count++] = (struct page_image){pages->entries[i].key - 1, copy};
        page->changed = false;
        page->unrecorded = 0;
    }
    overlay->dirty.count = overlay->dirty_bytes = 0;
    qsort(out->images, out->count, sizeof *out->images, by_number);
    return 0;
}

void overlay_snapshot_free(struct overlay_snapshot *snapshot)
{
    free(snapshot->images);
    buffer_release(snapshot->memory);
    *snapshot = (struct overlay_snapshot){0};
}

void overlay_drop_unchanged(struct overlay *overlay)
{
    drop_pages(overlay, UINT32_MAX, true);
}
