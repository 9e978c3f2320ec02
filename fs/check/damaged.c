#include "fs/check/damaged.h"

#include <stdio.h>

#include "base/clock.h"
#include "fs/control/json.h"
#include "fs/data/extent.h"
#include "fs/tables/entry.h"
#include "fs/tables/inode.h"

#define EXTENT_BATCH 4096
#define MOST_PARTS_IN_HASTE (1 << 18) /* more would leave no time to find their names */

struct file {
    size_t first, count; /* in `parts` */
    bool named;
};

struct search {
    struct catalog *catalog;
    uint64_t deadline;
    extent_list parts;
    struct table files;
    ARRAY(struct entry) names; /* of damaged files, and not yet in `out` */
    struct table directories;  /* the entry of each that has been on a path */
    struct table bookmarks;    /* the cookie at which a directory was last found in each */
    json_t *out;
};

/* Takes the lock, unless time is up. */
static int lock(const struct search *search)
{
    return clock_now() < search->deadline && catalog_lock_until(search->catalog, search->deadline)
               ? 0
               : -ETIMEDOUT;
}

static int add_parts(struct search *search, uint64_t stripe, uint32_t start, uint32_t end)
{
    extent_list *parts = &search->parts;

    while (start < end) {
        size_t first = parts->count;
        if ((search->deadline != NEVER && first >= MOST_PARTS_IN_HASTE) || lock(search) < 0)
            return -ETIMEDOUT;
        int result = extents_of_stripe(search->catalog, stripe, start, end, EXTENT_BATCH, parts);
        catalog_unlock(search->catalog);

        for (size_t i = first; i < parts->count; i++)
            parts->items[i] = extent_within_stripe(parts->items[i], start, end);
        if (result < 0 || parts->count - first < EXTENT_BATCH)
            return result;
        const struct piece *last = &parts->items[parts->count - 1].piece;
        start = last->position + last->length;
    }
    return 0;
}

static int find_parts(struct search *search)
{
    int64_t range[3] = {0}; /* a stripe, a position and a length */
    int result;

    while ((result = lock(search)) == 0) {
        result = catalog_next(search->catalog,
                              "SELECT stripe, position, length FROM damage"
                              " WHERE (stripe, position) > (?1, ?2) ORDER BY stripe, position",
                              ARGS(range[0], range[1]), range);
        catalog_unlock(search->catalog);

        uint32_t start = range[1], end = MIN((uint64_t)start + (uint32_t)range[2], UINT32_MAX);
        if (result < 0 || (result = add_parts(search, range[0], start, end)) < 0)
            break;
    }
    return result == -ENOENT ? 0 : result;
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

static int get_inode(const struct search *search, uint64_t id, struct inode *out)
{
    int result = lock(search);
    if (result < 0)
        return result;

    result = inode_get(search->catalog, id, out);
    catalog_unlock(search->catalog);
    return result;
}

static int add_file(struct search *search, uint64_t id, const char *path)
{
    struct file *file = table_get(&search->files, id);
    struct inode inode;

    int result = get_inode(search, id, &inode);
    file->named = result != -ETIMEDOUT;
    if (result < 0 || inode.links == 0 || inode.size <= search->parts.items[file->first].offset)
        return result == -ENOENT ? 0 : result;

    json_t *item = json_pack("{so so}", "path", json_bytes(path), "ranges",
                             ranges_of(search, file, inode.size));
    return json_array_append_new(search->out, item) < 0 ? -ENOMEM : 0;
}

/* Through the rest of the cursor's directory. */
static int look_for(const struct search *search, uint64_t id, struct entry *cursor)
{
    int result = 1;

    while (result > 0 && (result = lock(search)) == 0) {
        result = entry_of_inode(search->catalog, id, cursor);
        catalog_unlock(search->catalog);
    }
    return result;
}

/* Directories are met in the order of their making, so one is mostly found just after the last. */
static int find_directory(struct search *search, uint64_t id, struct entry *out)
{
    struct inode directory;
    int result = get_inode(search, id, &directory);
    if (result < 0)
        return result;
    struct table_entry *bookmark = table_insert(&search->bookmarks, MAX(directory.parent, 1));
    if (!bookmark)
        return -ENOMEM;

    *out = (struct entry){.parent = directory.parent, .cookie = bookmark->count};
    result = look_for(search, id, out);
    if (result == -ENOENT && bookmark->count) {
        out->cookie = 0;
        result = look_for(search, id, out);
    }
    bookmark->count = out->cookie;
    return result;
}

/* NULL if the directory has no name, or if it was not found in time. */
static const struct entry *entry_of_directory(struct search *search, uint64_t id)
{
    struct table_entry *known = table_insert(&search->directories, MAX(id, 1));
    if (!known || known->value)
        return known ? known->value : NULL;

    struct entry *entry = malloc(sizeof *entry);
    if (entry && find_directory(search, id, entry) == 0)
        return known->value = entry;
    free(entry);
    return NULL;
}

/* A path that is too long, or cannot be followed to the root, starts with "...". */
static int add_name(struct search *search, const struct entry *found)
{
    const struct entry *entry = found;
    char path[4 * PATH_MAX], *start = &path[sizeof path - 1];
    bool whole = false;

    for (*start = '\0'; start - path > NAME_MAX + 4;) {
        start -= strlen(entry->name);
        memcpy(start, entry->name, strlen(entry->name));
        *--start = '/';
        whole = entry->parent == ROOT_INODE;
        if (whole || !(entry = entry_of_directory(search, entry->parent)))
            break;
    }
    if (!whole)
        memset(start -= 3, '.', 3);
    return add_file(search, found->inode, start);
}

static int keep_name(void *context, const struct entry *entry)
{
    struct search *search = context;
    return array_push(&search->names, *entry);
}

/* No index leads from an inode to its names, since nothing else needs one. */
static int name_files(struct search *search)
{
    struct entry cursor = {0};
    int more = search->files.count > 0;

    while (more > 0 && (more = lock(search)) == 0) {
        search->names.count = 0;
        more = entries_scan(search->catalog, &cursor, INT64_MAX, &search->files, keep_name, search);
        catalog_unlock(search->catalog);

        for (size_t i = 0; i < search->names.count; i++) {
            int result = add_name(search, &search->names.items[i]);
            if (result < 0)
                return result;
        }
    }
    return more;
}

/* So that damage is never reported as none, just because its name was not found in time. */
static void add_one_unnamed(struct search *search)
{
    for (size_t i = 0; i < search->files.capacity && json_array_size(search->out) == 0; i++) {
        const struct table_entry *entry = &search->files.entries[i];
        char name[48];
        if (!entry->key || !entry->value || ((struct file *)entry->value)->named)
            continue;
        snprintf(name, sizeof name, "(inode %ju)", (uintmax_t)entry->key);
        search->deadline = clock_now() + 100 * MILLISECOND;
        if (add_file(search, entry->key, name) == -ETIMEDOUT)
            return;
    }
}

static void free_values(struct table *table)
{
    for (size_t i = 0; i < table->capacity; i++)
        free(table->entries[i].value);
    table_clear(table);
}

int damaged_files_list(struct catalog *catalog, uint64_t deadline, json_t *out)
{
    struct search search = {.catalog = catalog, .deadline = deadline, .out = out};

    int found = find_parts(&search), result = group_by_file(&search);
    if (result == 0) {
        result = name_files(&search);
        add_one_unnamed(&search);
    }
    free_values(&search.files);
    free_values(&search.directories);
    table_clear(&search.bookmarks);
    free(search.names.items);
    free(search.parts.items);
    return found < 0 ? found : result;
}
