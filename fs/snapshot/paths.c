#include "fs/snapshot/paths.h"

#include "fs/deletion.h"

#define MOST_DIRECTORIES 16384 /* that are remembered */
#define MOST_SOUGHT (1 << 18)  /* by one scan */
#define MOST_DEPTH (1 << 16)   /* deeper than this is taken for a loop */

typedef ARRAY(struct entry) entry_list;

static void forget_directories(struct paths *paths)
{
    for (size_t i = 0; i < paths->directories.capacity; i++)
        free(paths->directories.entries[i].value);
    table_clear(&paths->directories);
}

void paths_clear(struct paths *paths)
{
    forget_directories(paths);
    table_clear(&paths->sought);
    table_clear(&paths->hints);
}

/* With the lock held: 1 if the tree has this live entry, and 0 if not. */
static int has_entry(const struct paths *paths, const struct entry *entry)
{
    return paths->number == PRESENT ? 1 : entry_is_seen_by(paths->catalog, entry, paths->number);
}

/* With the lock held: the next of the names that the tree has only in history. */
static int next_old_name(const struct paths *paths, struct entry_version *cursor)
{
    return paths->number == PRESENT ? -ENOENT
                                    : entry_next_of_inode(paths->catalog, paths->number, cursor);
}

/* With the lock held: a binary search of a live directory. -ENOENT does not prove absence. */
static int probe(const struct paths *paths, uint64_t directory, uint64_t id, struct entry *out)
{
    uint64_t low = 0, high = FIRST_COOKIE + catalog_peek(paths->catalog, COUNTER_NEXT_COOKIE);

    while (low < high) {
        uint64_t middle = low + (high - low) / 2;
        int result = entry_next_live(paths->catalog, directory, middle, out);
        if (result < 0 && result != -ENOENT)
            return result;

        if (result < 0 || out->inode > id)
            high = middle;
        else if (out->inode < id)
            low = out->cookie;
        else
            return (result = has_entry(paths, out)) == 0 ? -ENOENT : MIN(result, 0);
    }
    return -ENOENT;
}

/* With the lock held: finds a directory's name if that is quick, or else 1 and where to scan. */
static int find_directory_quickly(const struct paths *paths, uint64_t id, struct entry *out)
{
    struct entry_version old = {.entry.inode = id};
    struct inode directory;

    int result = next_old_name(paths, &old);
    *out = old.entry;
    if (result != -ENOENT ||
        (result = inode_get(paths->catalog, paths_id(paths, id), &directory)) < 0)
        return result;

    result = probe(paths, id_inode(directory.parent), id, out);
    if (result != -ENOENT)
        return result;
    *out = (struct entry){.parent = id_inode(directory.parent)};
    return 1;
}

static int find_directory(const struct paths *paths, uint64_t id, struct entry *out)
{
    struct catalog *catalog = paths->catalog;
    int result = CATALOG_LOCKED(catalog, find_directory_quickly(paths, id, out));

    while (result > 0)
        result = CATALOG_LOCKED(catalog, entry_of_inode(catalog, id, out));
    if (result != -ENOENT)
        return result;

    /* It may have been moved during the scan. */
    result = CATALOG_LOCKED(catalog, find_directory_quickly(paths, id, out));
    return result > 0 ? -ENOENT : result;
}

static int entry_of_directory(struct paths *paths, uint64_t id, const struct entry **out)
{
    struct table_entry *known = table_insert(&paths->directories, MAX(id, 1));
    if (!known)
        return -ENOMEM;
    if ((*out = known->value))
        return 0;

    struct entry *entry = malloc(sizeof *entry);
    int result = entry ? find_directory(paths, id, entry) : -ENOMEM;
    if (result < 0)
        free(entry);
    else
        *out = known->value = entry;
    return result;
}

int paths_of_entry(struct paths *paths, const struct entry *entry, char **out)
{
    size_t length = 0, depth = 0;

    if (paths->directories.count > MOST_DIRECTORIES)
        forget_directories(paths);
    for (const struct entry *step = entry;;) {
        length += 1 + strlen(step->name);
        if (step->parent == ROOT_INODE)
            break;
        int result =
            depth++ < MOST_DEPTH ? entry_of_directory(paths, step->parent, &step) : -ENOENT;
        if (result < 0)
            return result;
    }
    if (!(*out = calloc(1, length + 1)))
        return -ENOMEM;

    for (; length && entry; entry = table_get(&paths->directories, MAX(entry->parent, 1))) {
        length -= strlen(entry->name);
        memcpy(*out + length, entry->name, strlen(entry->name));
        (*out)[--length] = '/';
    }
    return 0;
}

/* Lowers `*left` for each name that it visits. */
static int visit_old_names(struct paths *paths, uint64_t id, const struct name_visitor *visitor,
                           uint32_t *left)
{
    struct entry_version old = {.entry.inode = id};

    for (; *left; --*left) {
        int result = CATALOG_LOCKED(paths->catalog, next_old_name(paths, &old));
        if (result < 0)
            return result == -ENOENT ? 0 : result;
        if ((result = visitor->visit(visitor->context, &old.entry)) < 0)
            return result;
    }
    return 0;
}

int paths_seek(struct paths *paths, const struct inode *inode, const struct name_visitor *visitor)
{
    uint64_t id = id_inode(inode->id), hint = id_inode(inode->parent);
    uint32_t left = S_ISDIR(inode->mode) ? 1 : inode->links;
    struct entry entry;

    int result = visit_old_names(paths, id, visitor, &left);
    if (result < 0 || !left)
        return result;
    if (left == 1 && hint &&
        (result = CATALOG_LOCKED(paths->catalog, probe(paths, hint, id, &entry))) != -ENOENT)
        return result < 0 ? result : visitor->visit(visitor->context, &entry);

    struct table_entry *sought = table_insert(&paths->sought, id);
    if (!sought || (hint && !table_insert(&paths->hints, hint)))
        return -ENOMEM;
    sought->count = left;
    return paths->sought.count < MOST_SOUGHT ? 0 : paths_finish_seeking(paths, visitor);
}

struct scan {
    struct paths *paths;
    bool everywhere; /* but in the hinted directories, which have been scanned */
    entry_list found;
};

static int keep_name(void *context, const struct entry *entry)
{
    struct scan *scan = context;

    if (scan->everywhere && table_find(&scan->paths->hints, MAX(entry->parent, 1)))
        return 0;
    return array_push(&scan->found, *entry);
}

static int visit_found(struct paths *paths, const struct entry *entry,
                       const struct name_visitor *visitor)
{
    struct table_entry *sought = table_find(&paths->sought, entry->inode);
    int result = sought ? CATALOG_LOCKED(paths->catalog, has_entry(paths, entry)) : 0;
    if (result <= 0)
        return result;

    if (--sought->count == 0)
        table_remove(&paths->sought, sought);
    return visitor->visit(visitor->context, entry);
}

/* In one directory, or with 0 in all. */
static int scan_for_sought(struct paths *paths, uint64_t directory,
                           const struct name_visitor *visitor)
{
    struct scan scan = {.paths = paths, .everywhere = !directory};
    struct entry cursor = {.parent = directory};
    int result = 1;

    while (result > 0 && paths->sought.count) {
        scan.found.count = 0;
        result = CATALOG_LOCKED(paths->catalog,
                                entries_scan(paths->catalog, &cursor, directory ?: LAST_INODE,
                                             &paths->sought, keep_name, &scan));
        for (size_t i = 0; result >= 0 && i < scan.found.count; i++)
            result = visit_found(paths, &scan.found.items[i], visitor) ?: result;
        if (result > 0)
            deletion_give_way();
    }
    free(scan.found.items);
    return MIN(result, 0);
}

int paths_finish_seeking(struct paths *paths, const struct name_visitor *visitor)
{
    int result = 0;

    for (size_t i = 0; result == 0 && i < paths->hints.capacity; i++)
        if (paths->hints.entries[i].key)
            result = scan_for_sought(paths, paths->hints.entries[i].key, visitor);
    if (result == 0)
        result = scan_for_sought(paths, 0, visitor);
    table_clear(&paths->sought);
    table_clear(&paths->hints);
    return result;
}
