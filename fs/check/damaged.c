#include "fs/check/damaged.h"

#include <stdio.h>

#include "base/clock.h"
#include "fs/control/json.h"
#include "fs/data/shares.h"
#include "fs/tables/entry.h"
#include "fs/tables/inode.h"
#include "fs/tables/snapshot.h"

#define USUAL_SNAPDIR ".snapshots"
#define EXTENT_BATCH 256
#define MOST_PARTS_IN_HASTE (1 << 18) /* more would leave no time to find their names */

struct file {
    size_t first, count; /* in `parts` */
    bool named;
};

struct search {
    struct catalog *catalog;
    uint64_t deadline;
    owner_list parts;
    struct table files;
    ARRAY(struct entry) names; /* the live ones of damaged files */
    struct table directories;  /* the entry of each that has been on a path */
    struct table bookmarks;    /* the cookie at which a directory was last found in each */
    struct snapshot tree;      /* whose paths are being listed. Its number is 0 for the live one */
    json_t *out;
};

/* Runs a step under the lock, unless time is up. */
#define IN_TIME(search, step)                                                \
    (clock_now() < (search)->deadline                                        \
         ? CATALOG_LOCKED_UNTIL((search)->catalog, (search)->deadline, step) \
         : -ETIMEDOUT)

/* Leaves the walk and the parts as they were if it fails. */
static int walk_owners(struct search *search, struct piece range, struct owner_walk *walk)
{
    struct owner_walk next = *walk;
    size_t first = search->parts.count;

    int more = shares_walk_owners(search->catalog, range, &next, EXTENT_BATCH, &search->parts);
    if (more < 0)
        search->parts.count = first;
    else
        *walk = next;
    return more;
}

static int add_parts(struct search *search, struct piece range)
{
    owner_list *parts = &search->parts;
    struct owner_walk walk = {0};
    int more = range.length > 0;

    while (more > 0) {
        size_t first = parts->count;
        if (search->deadline != NEVER && first >= MOST_PARTS_IN_HASTE)
            return -ETIMEDOUT;
        more = IN_TIME(search, walk_owners(search, range, &walk));

        for (size_t i = first; i < parts->count; i++) {
            struct extent *part = &parts->items[i].extent;
            *part = extent_within_stripe(*part, range.position, piece_end(&range));
        }
    }
    return more;
}

static int find_parts(struct search *search)
{
    static const char NEXT[] = "SELECT stripe, position, length FROM damage"
                               " WHERE (stripe, position) > (?1, ?2) ORDER BY stripe, position";
    int64_t range[3] = {0}; /* a stripe, a position and a length */
    int result = 0;

    while (result >= 0) {
        result =
            IN_TIME(search, catalog_next(search->catalog, NEXT, ARGS(range[0], range[1]), range));
        uint32_t start = range[1], end = MIN((uint64_t)start + (uint32_t)range[2], UINT32_MAX);
        if (result == 0)
            result = add_parts(search, (struct piece){range[0], start, end - start});
    }
    return result == -ENOENT ? 0 : result;
}

static int compare_parts(const void *left, const void *right)
{
    const struct extent *a = &((const struct owner *)left)->extent;
    const struct extent *b = &((const struct owner *)right)->extent;

    if (a->inode != b->inode)
        return a->inode < b->inode ? -1 : 1;
    return (a->offset > b->offset) - (a->offset < b->offset);
}

static int group_by_file(struct search *search)
{
    if (search->parts.count)
        qsort(search->parts.items, search->parts.count, sizeof(struct owner), compare_parts);

    for (size_t i = 0; i < search->parts.count; i++) {
        struct table_entry *entry =
            table_insert(&search->files, MAX(search->parts.items[i].extent.inode, 1));
        if (!entry || (!entry->value && !(entry->value = calloc(1, sizeof(struct file)))))
            return -ENOMEM;
        struct file *file = entry->value;
        if (file->count++ == 0)
            file->first = i;
    }
    return 0;
}

/* The first from `part` on that the tree has, or `last`. */
static const struct owner *next_seen(const struct search *search, const struct owner *part,
                                     const struct owner *last)
{
    while (part < last &&
           !(search->tree.number ? is_seen_by(part, search->tree.number) : age_of(part) == CURRENT))
        part++;
    return part;
}

/* Where the file's damage starts in the tree, or past any size if it has none there. */
static uint64_t first_damage(const struct search *search, const struct file *file)
{
    const struct owner *first = &search->parts.items[file->first], *last = first + file->count;
    const struct owner *part = next_seen(search, first, last);
    return part < last ? part->extent.offset : UINT64_MAX;
}

/* Adjacent ranges are joined, and what a truncation has yet to remove is left out. */
static json_t *ranges_of(const struct search *search, const struct file *file, uint64_t size)
{
    const struct owner *part = &search->parts.items[file->first], *last = part + file->count;
    json_t *ranges = json_array();

    for (part = next_seen(search, part, last); part < last && part->extent.offset < size;) {
        uint64_t start = part->extent.offset, end = start;
        for (; part < last && part->extent.offset <= end; part = next_seen(search, part + 1, last))
            end = MAX(end, extent_end(&part->extent));
        json_array_append_new(
            ranges, json_pack("[II]", (json_int_t)start, (json_int_t)(MIN(end, size) - start)));
    }
    return ranges;
}

static int get_inode(const struct search *search, uint64_t id, struct inode *out)
{
    return IN_TIME(search, inode_get(search->catalog, id, out));
}

static int add_file(struct search *search, uint64_t id, const char *path)
{
    struct file *file = table_get(&search->files, id);
    struct inode inode;

    int result = get_inode(search, id_in_snapshot(search->tree.number, id), &inode);
    file->named = result != -ETIMEDOUT;
    if (result < 0 || inode.links == 0 || inode.size <= first_damage(search, file))
        return result == -ENOENT ? 0 : result;

    json_t *item = json_pack("{so so}", "path", json_bytes(path), "ranges",
                             ranges_of(search, file, inode.size));
    if (search->tree.number)
        json_object_set_new(item, "snapshot", json_bytes(search->tree.name));
    return json_array_append_new(search->out, item) < 0 ? -ENOMEM : 0;
}

/* Through the rest of the cursor's directory. */
static int look_for(const struct search *search, uint64_t id, struct entry *cursor)
{
    int result = 1;

    while (result > 0)
        result = IN_TIME(search, entry_of_inode(search->catalog, id, cursor));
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

/* Moves on to the next name that the tree has only in history. -ENOENT at the end. */
static int next_old_name(const struct search *search, struct entry_version *cursor)
{
    if (!search->tree.number)
        return -ENOENT;
    return IN_TIME(search, entry_next_of_inode(search->catalog, search->tree.number, cursor));
}

/* Replaces an entry with that of its directory in the tree. False if there is none to be found. */
static bool climb(struct search *search, struct entry *entry)
{
    struct entry_version old = {.entry.inode = entry->parent};
    int result = next_old_name(search, &old);
    const struct entry *above = result == -ENOENT ? entry_of_directory(search, entry->parent)
                                : result == 0     ? &old.entry
                                                  : NULL;
    if (above)
        *entry = *above;
    return above != NULL;
}

static char *prepend(char *path, const char *name)
{
    for (size_t left = strlen(name); left;)
        *--path = name[--left];
    *--path = '/';
    return path;
}

/* A path that is too long, or cannot be followed to the root, starts with "...". */
static int add_name(struct search *search, const struct entry *found)
{
    struct entry entry = *found;
    char path[4 * PATH_MAX], *start = &path[sizeof path - 1];
    bool whole = false;

    for (*start = '\0'; start - path > 3 * (ptrdiff_t)(NAME_MAX + 1);) {
        start = prepend(start, entry.name);
        whole = entry.parent == ROOT_INODE;
        if (whole || !climb(search, &entry))
            break;
    }
    if (!whole)
        memset(start -= 3, '.', 3);
    else if (search->tree.number)
        start = prepend(prepend(start, search->tree.name), USUAL_SNAPDIR);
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

    while (more > 0) {
        size_t first = search->names.count;
        more = IN_TIME(search, entries_scan(search->catalog, &cursor, INT64_MAX, &search->files,
                                            keep_name, search));

        for (size_t i = first; i < search->names.count; i++) {
            int result = add_name(search, &search->names.items[i]);
            if (result < 0)
                return result;
        }
    }
    return more;
}

static bool is_damaged_in_tree(const struct search *search, uint64_t id)
{
    return id <= search->tree.last_inode &&
           first_damage(search, table_get(&search->files, MAX(id, 1))) != UINT64_MAX;
}

static int add_name_if_seen(struct search *search, const struct entry *entry)
{
    int result = IN_TIME(search, entry_is_seen_by(search->catalog, entry, search->tree.number));
    return result > 0 ? add_name(search, entry) : result;
}

static int add_old_names(struct search *search, uint64_t id)
{
    struct entry_version old = {.entry.inode = id};
    int result;

    while ((result = next_old_name(search, &old)) == 0)
        if ((result = add_name(search, &old.entry)) < 0)
            return result;
    return result == -ENOENT ? 0 : result;
}

/* A snapshot has some of the live names, and the rest of its own are in history. */
static int name_files_in_snapshot(struct search *search)
{
    const owner_list *parts = &search->parts;
    int result = 0;

    for (size_t i = 0; result == 0 && i < search->names.count; i++)
        if (is_damaged_in_tree(search, search->names.items[i].inode))
            result = add_name_if_seen(search, &search->names.items[i]);
    for (size_t i = 0; result == 0 && i < parts->count; i++) {
        uint64_t id = parts->items[i].extent.inode;
        if ((i == 0 || id != parts->items[i - 1].extent.inode) && is_damaged_in_tree(search, id))
            result = add_old_names(search, id);
    }
    return result == -ESTALE ? 0 : result; /* it has been deleted meanwhile */
}

/* With the lock held: makes the first snapshot after `number` the tree, or gives -ENOENT. */
static int enter_snapshot_after(struct search *search, uint32_t number)
{
    int next = snapshot_after(search->catalog, number);
    return next < 0 ? next : snapshot_get(search->catalog, next, &search->tree);
}

static int name_files_in_snapshots(struct search *search)
{
    int result = search->files.count && snapshot_newest(search->catalog) ? 0 : -ENOENT;

    while (result == 0) {
        uint32_t last = search->tree.number;
        result =
            IN_TIME(search, enter_snapshot_after(search, last)) ?: name_files_in_snapshot(search);
    }
    return result == -ENOENT ? 0 : result;
}

/* In the tree of its first damaged part: the live one, or the oldest snapshot that has that. */
static int add_unnamed(struct search *search, uint64_t id, const struct file *file)
{
    const struct owner *part = &search->parts.items[file->first];
    char name[48];

    snprintf(name, sizeof name, "(inode %ju)", (uintmax_t)id);
    search->tree.number = 0;
    search->deadline = clock_now() + 100 * MILLISECOND;
    int result = age_of(part) == OLD ? enter_snapshot_after(search, part->born - 1) : 0;
    return result < 0 ? result : add_file(search, id, name);
}

/* So that damage is never reported as none, just because its name was not found in time. */
static void add_one_unnamed(struct search *search)
{
    for (size_t i = 0; i < search->files.capacity && json_array_size(search->out) == 0; i++) {
        const struct table_entry *entry = &search->files.entries[i];
        const struct file *file = entry->key ? entry->value : NULL;
        if (file && !file->named && add_unnamed(search, entry->key, file) == -ETIMEDOUT)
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
        result = name_files(&search) ?: name_files_in_snapshots(&search);
        add_one_unnamed(&search);
    }
    free_values(&search.files);
    free_values(&search.directories);
    table_clear(&search.bookmarks);
    free(search.names.items);
    free(search.parts.items);
    return found < 0 ? found : result;
}

void damaged_files_use_snapdir(json_t *files, const char *snapdir)
{
    static const char USUAL[] = "/" USUAL_SNAPDIR "/";
    json_t *name = json_bytes(snapdir);

    for (size_t i = 0; name && i < json_array_size(files); i++) {
        json_t *file = json_array_get(files, i);
        const char *path = json_word(file, "path");
        if (*json_word(file, "snapshot") && strncmp(path, USUAL, strlen(USUAL)) == 0)
            json_object_set_new(
                file, "path",
                json_sprintf("/%s/%s", json_string_value(name), path + strlen(USUAL)));
    }
    json_decref(name);
}
