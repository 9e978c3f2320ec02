#include "fs/check/damaged.h"

#include <stdio.h>

#include "base/clock.h"
#include "fs/control/json.h"
#include "fs/tables/entry.h"
#include "fs/tables/extent.h"
#include "fs/tables/inode.h"

struct file {
    size_t first, count; /* in `parts` */
    bool named;
};

struct search {
    struct catalog *catalog;
    uint64_t deadline;
    extent_list parts;
    struct table files;
    json_t *out;
};

/* Takes the lock, unless time is up. */
static int lock(const struct search *search)
{
    return clock_now() < search->deadline && catalog_lock_until(search->catalog, search->deadline)
               ? 0
               : -ETIMEDOUT;
}

/* `range` is the stripe, position and length of the last damage seen. */
static int add_next_damage(struct search *search, int64_t range[3])
{
    size_t first = search->parts.count;
    int result = catalog_next(search->catalog,
                              "SELECT stripe, position, length FROM damage"
                              " WHERE (stripe, position) > (?1, ?2) ORDER BY stripe, position",
                              ARGS(range[0], range[1]), range);
    uint32_t start = range[1], end = MIN((uint64_t)start + (uint32_t)range[2], UINT32_MAX);

    if (result == 0 && end > start)
        result = extents_of_stripe(search->catalog, range[0], start, end, SIZE_MAX, &search->parts);
    for (size_t i = first; i < search->parts.count; i++)
        search->parts.items[i] = extent_within_stripe(search->parts.items[i], start, end);
    return result;
}

static int compare_parts(const void *left, const void *right)
{
    const struct extent *a = left, *b = right;

    if (a->inode != b->inode)
        return a->inode < b->inode ? -1 : 1;
    return (a->offset > b->offset) - (a->offset < b->offset);
}

static int group_by_file(struct search *search)
{
    if (search->parts.count)
        qsort(search->parts.items, search->parts.count, sizeof(struct extent), compare_parts);

    for (size_t i = 0; i < search->parts.count; i++) {
        struct table_entry *entry =
            table_insert(&search->files, MAX(search->parts.items[i].inode, 1));
        if (!entry || (!entry->value && !(entry->value = calloc(1, sizeof(struct file)))))
            return -ENOMEM;
        struct file *file = entry->value;
        if (file->count++ == 0)
            file->first = i;
    }
    return 0;
}

/* Adjacent ranges are joined, and what a truncation has yet to remove is left out. */
static json_t *ranges_of(const struct search *search, const struct file *file, uint64_t size)
{
    const struct extent *part = &search->parts.items[file->first], *last = part + file->count;
    json_t *ranges = json_array();

    while (part < last && part->offset < size) {
        uint64_t start = part->offset, end = extent_end(part);
        for (part++; part < last && part->offset <= end; part++)
            end = MAX(end, extent_end(part));
        json_array_append_new(
            ranges, json_pack("[II]", (json_int_t)start, (json_int_t)(MIN(end, size) - start)));
    }
    return ranges;
}

static int add_file(struct search *search, uint64_t id, const char *path)
{
    struct file *file = table_get(&search->files, id);
    struct inode inode;

    file->named = true;
    int result = inode_get(search->catalog, id, &inode);
    if (result < 0 || inode.links == 0 || inode.size <= search->parts.items[file->first].offset)
        return result == -ENOENT ? 0 : result;

    json_t *item = json_pack("{so so}", "path", json_bytes(path), "ranges",
                             ranges_of(search, file, inode.size));
    return json_array_append_new(search->out, item) < 0 ? -ENOMEM : 0;
}

/* A path that is too long, or cannot be followed to the root, starts with "...". */
static int add_name(void *context, const struct entry *found)
{
    struct search *search = context;
    struct entry entry = *found;
    struct inode directory;
    char path[4 * PATH_MAX], *start = &path[sizeof path - 1];
    bool whole = false;

    for (*start = '\0'; start - path > NAME_MAX + 4;) {
        start -= strlen(entry.name);
        memcpy(start, entry.name, strlen(entry.name));
        *--start = '/';
        whole = entry.parent == ROOT_INODE;
        if (whole || inode_get(search->catalog, entry.parent, &directory) < 0 ||
            entry_of_inode(search->catalog, directory.parent, directory.id, &entry) < 0)
            break;
    }
    if (!whole)
        memset(start -= 3, '.', 3);
    return add_file(search, found->inode, start);
}

/* No index leads from an inode to its names, since nothing else needs one. */
static int name_files(struct search *search)
{
    struct entry cursor = {0};
    int result = search->files.count > 0;

    while (result > 0 && (result = lock(search)) == 0) {
        result = entries_scan(search->catalog, &cursor, &search->files, add_name, search);
        catalog_unlock(search->catalog);
    }
    return result;
}

/* So that damage is never reported as none, just because its name was not found in time. */
static void add_one_unnamed(struct search *search)
{
    for (size_t i = 0; i < search->files.capacity && json_array_size(search->out) == 0; i++) {
        const struct table_entry *entry = &search->files.entries[i];
        char name[48];
        if (!entry->key || !entry->value || ((struct file *)entry->value)->named)
            continue;
        if (!catalog_lock_until(search->catalog, clock_now() + 20 * MILLISECOND))
            return;
        snprintf(name, sizeof name, "(inode %ju)", (uintmax_t)entry->key);
        add_file(search, entry->key, name);
        catalog_unlock(search->catalog);
    }
}

int damaged_files_list(struct catalog *catalog, uint64_t deadline, json_t *out)
{
    struct search search = {.catalog = catalog, .deadline = deadline, .out = out};
    int64_t range[3] = {0};
    int result;

    while ((result = lock(&search)) == 0) {
        result = add_next_damage(&search, range);
        catalog_unlock(catalog);
        if (result < 0)
            break;
    }
    int grouped = group_by_file(&search);
    if (result == -ENOENT)
        result = grouped < 0 ? grouped : name_files(&search);
    if (grouped == 0)
        add_one_unnamed(&search);

    for (size_t i = 0; i < search.files.capacity; i++)
        free(search.files.entries[i].value);
    table_clear(&search.files);
    free(search.parts.items);
    return result;
}
