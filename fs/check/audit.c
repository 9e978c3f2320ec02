#include "fs/check/audit.h"

#include "fs/check/frames.h"
#include "fs/data/shares.h"
#include "fs/tables/entry.h"
#include "fs/tables/inode.h"

#define MOST_CLIMBED (1 << 20) /* directories that are remembered from one climb to the next */

/* The rows of each query come in the order of their first column. */
enum {
    INODES,
    EXTENTS,
    CHILDREN,
    NAMES,
    SUBDIRECTORIES,
    MOST_STREAMS
};

static const char *const BY_INODE[] = {
    [INODES] = "SELECT id, mode, links, flags, size, mapped, parent,"
               " mode >> 12 = 10 AND id NOT IN (SELECT inode FROM target) FROM inode ORDER BY id",
    [EXTENTS] = "SELECT inode, start, length FROM extent ORDER BY inode, start",
    [CHILDREN] = "SELECT parent, cookie, length(name) NOT BETWEEN 1 AND 255"
                 " OR name IN (x'2e', x'2e2e') OR instr(name, x'2f') OR instr(name, x'00')"
                 " FROM entry ORDER BY parent, cookie",
    [NAMES] = "SELECT inode, parent, cookie FROM entry ORDER BY inode",
    [SUBDIRECTORIES] = "SELECT parent FROM inode"
                       " WHERE mode & 0xf000 = 0x4000 AND links <> 0 AND id <> 1 ORDER BY parent",
};

enum {
    STRIPES,
    PIECES,
    SHARES
};

/* The plus keeps SQLite from extent_by_stripe, which lacks the lengths. */
#define CURRENT_PIECES "SELECT +stripe, position, length, inode, 0 FROM extent"
#define OLD_PIECES "SELECT +stripe, position, length, inode, 1 FROM extent_history"

struct stream {
    struct query query;
    bool has_row;
    int64_t key;
};

struct walk {
    struct catalog *catalog;
    struct audit *audit;
    struct stream streams[MOST_STREAMS];
    struct table climbed; /* from a directory to the one whose climb passed it */
    struct stripe_union pieces;
    int result;
};

/* What an inode's row says. The mode of one that has no row is 0. */
struct claim {
    bool exists, lacks_target;
    int64_t id, mode, links, flags, size, mapped, parent;
};

static void advance(struct stream *stream)
{
    stream->has_row = query_next(&stream->query);
    stream->key = stream->has_row ? query_number(&stream->query, 0) : 0;
}

static bool is_at(const struct stream *stream, int64_t key)
{
    return stream->has_row && stream->key == key;
}

static int64_t field(const struct stream *stream, int column)
{
    return query_number(&stream->query, column);
}

static int64_t capped_sum(int64_t a, int64_t b)
{
    int64_t sum;
    return __builtin_add_overflow(a, b, &sum) ? INT64_MAX : sum;
}

int audit_note(struct audit *audit, enum finding_kind kind, const char *fix,
               struct arguments arguments)
{
    struct breach breach = {.count = arguments.count, .fix = fix};

    memcpy(breach.values, arguments.values, arguments.count * sizeof *breach.values);
    return array_push(&audit->of[kind], breach);
}

static void note(struct walk *walk, enum finding_kind kind, struct arguments arguments)
{
    if (audit_note(walk->audit, kind, NULL, arguments) < 0)
        walk->result = -ENOMEM;
}

static void raise_total(struct walk *walk, enum counter counter, int64_t least)
{
    uint64_t *total = &walk->audit->totals.values[counter];
    *total = MAX((int64_t)*total, least);
}

static struct claim take_inode(struct walk *walk, int64_t id)
{
    struct stream *row = &walk->streams[INODES];
    if (!is_at(row, id))
        return (struct claim){.id = id};

    struct claim inode = {.exists = true,
                          .id = id,
                          .mode = field(row, 1),
                          .links = field(row, 2),
                          .flags = field(row, 3),
                          .size = field(row, 4),
                          .mapped = field(row, 5),
                          .parent = field(row, 6),
                          .lacks_target = field(row, 7)};
    advance(row);
    raise_total(walk, COUNTER_NEXT_INODE, id);
    walk->audit->totals.values[COUNTER_INODES]++;
    return inode;
}

static void check_type(struct walk *walk, const struct claim *inode, bool has_extents,
                       bool has_children)
{
    bool known = false;

    switch (inode->mode & ~(int64_t)ALLPERMS) {
    case S_IFREG:
        return;
    case S_IFDIR:
    case S_IFLNK:
    case S_IFIFO:
    case S_IFCHR:
    case S_IFBLK:
    case S_IFSOCK:
        known = true;
    }
    if (!known || has_extents || inode->lacks_target)
        note(walk, BAD_TYPE, ARGS(inode->id, has_children && !has_extents ? S_IFDIR : S_IFREG));
}

static void check_extents(struct walk *walk, const struct claim *inode)
{
    int64_t id = inode->id, reach = INT64_MIN, mapped = 0;

    for (struct stream *row = &walk->streams[EXTENTS]; is_at(row, id); advance(row)) {
        int64_t start = field(row, 1), length = field(row, 2);
        if (start < 0)
            note(walk, EXTENT_OUTSIDE_STRIPE, ARGS(id));
        if (start < reach)
            note(walk, OVERLAPPING_EXTENTS, ARGS(id));
        reach = MAX(reach, capped_sum(start, length));
        mapped = capped_sum(mapped, length);
    }
    if (reach > inode->size && !(inode->flags & INODE_TRIMMING))
        note(walk, EXTENT_PAST_SIZE, ARGS(id, reach));

    /* A rollback leaves a file that had no name yet with extents that nobody has counted. */
    if (mapped != inode->mapped && (inode->links || !(inode->flags & INODE_TRIMMING)))
        note(walk, BAD_BLOCK_COUNT, ARGS(id, mapped));
}

static void check_children(struct walk *walk, const struct claim *inode)
{
    for (struct stream *row = &walk->streams[CHILDREN]; is_at(row, inode->id); advance(row)) {
        if (!S_ISDIR(inode->mode) || field(row, 2))
            note(walk, BAD_ENTRY, ARGS(inode->id, field(row, 1)));
        raise_total(walk, COUNTER_NEXT_COOKIE, capped_sum(MAX(field(row, 1), 0), 1 - FIRST_COOKIE));
    }
}

struct name {
    int64_t parent, cookie;
};

/* Of a directory's names, the one in the parent that it names itself is kept, or else the oldest.
 */
static bool is_preferred(struct name a, struct name b, int64_t parent)
{
    return (a.parent == parent) != (b.parent == parent) ? a.parent == parent : a.cookie < b.cookie;
}

/* Returns how many it has. */
static int64_t check_names(struct walk *walk, const struct claim *inode)
{
    int64_t id = inode->id, count = 0;
    struct name kept = {ROOT_INODE, 0};

    for (struct stream *row = &walk->streams[NAMES]; is_at(row, id); advance(row)) {
        struct name name = {field(row, 1), field(row, 2)};
        if (!inode->exists || id == ROOT_INODE) {
            note(walk, BAD_ENTRY, ARGS(name.parent, name.cookie));
        } else if (count++ == 0) {
            kept = name;
        } else if (S_ISDIR(inode->mode)) {
            bool better = is_preferred(name, kept, inode->parent);
            struct name surplus = better ? kept : name;
            kept = better ? name : kept;
            note(walk, DIRECTORY_NAMED_TWICE, ARGS(id, surplus.parent, surplus.cookie));
        }
    }
    count += id == ROOT_INODE;
    if (count && S_ISDIR(inode->mode) && inode->parent != kept.parent)
        note(walk, BAD_PARENT, ARGS(id, kept.parent));
    return count;
}

/*
 * The oldest directory of a loop lies in one that is no older, which is otherwise rare. So this
 * climbs only while that holds, and only as far as no earlier climb has been.
 */
static int check_ancestors(struct walk *walk, const struct claim *directory)
{
    if (walk->climbed.count > MOST_CLIMBED)
        table_clear(&walk->climbed);

    for (int64_t id = directory->parent; id >= directory->id && id > ROOT_INODE;) {
        struct table_entry *passed = table_insert(&walk->climbed, id);
        if (!passed)
            return -ENOMEM;
        if (passed->count == (uint64_t)directory->id)
            note(walk, DIRECTORY_LOOP, ARGS(id));
        if (passed->count)
            return 0;

        passed->count = directory->id;
        int result =
            catalog_get(walk->catalog, "SELECT parent FROM inode WHERE id = ?1", ARGS(id), &id);
        if (result < 0)
            return result == -ENOENT ? 0 : result;
    }
    return 0;
}

static int check_inode(struct walk *walk, int64_t id)
{
    bool has_extents = is_at(&walk->streams[EXTENTS], id);
    bool has_children = is_at(&walk->streams[CHILDREN], id);
    struct claim inode = take_inode(walk, id);

    if (inode.exists)
        check_type(walk, &inode, has_extents, has_children);
    else if (has_extents || has_children)
        note(walk, has_extents ? EXTENT_WITHOUT_FILE : ENTRY_WITHOUT_DIRECTORY, ARGS(id));
    check_extents(walk, &inode);
    check_children(walk, &inode);

    int64_t names = check_names(walk, &inode), subdirectories = 0;
    for (struct stream *row = &walk->streams[SUBDIRECTORIES]; is_at(row, id); advance(row))
        subdirectories++;

    int64_t links = S_ISDIR(inode.mode) ? 2 + subdirectories : names;
    if (!names && inode.exists && (inode.links || has_children))
        note(walk, ORPHAN, ARGS(id));
    if (names && inode.links != links)
        note(walk, BAD_LINK_COUNT, ARGS(id, links));
    return names && S_ISDIR(inode.mode) ? check_ancestors(walk, &inode) : 0;
}

/* In a pool that has never shared, each piece counts, and lets go of its bytes when it is deleted.
 */
static int64_t add_up_pieces(struct walk *walk)
{
    const holding_list *pieces = &walk->pieces.extents;
    int64_t live = 0;

    for (size_t i = 0; i < pieces->count; i++) {
        int64_t bytes = pieces->items[i].end - pieces->items[i].start;
        live = capped_sum(live, bytes);
        walk->audit->totals.values[COUNTER_SNAPSHOT_BYTES] += pieces->items[i].owners[OLD] * bytes;
    }
    return live;
}

/* Returns how many bytes the pieces cover. */
static int64_t check_shares(struct walk *walk, int64_t stripe)
{
    struct stripe_union *pieces = &walk->pieces;
    int result = 0;

    pieces->stored.count = 0;
    for (struct stream *row = &walk->streams[SHARES]; is_at(row, stripe); advance(row)) {
        struct holding share = {stripe,
                                field(row, 1),
                                capped_sum(field(row, 1), field(row, 2)),
                                {field(row, 3), field(row, 4)}};
        result = result ?: array_push(&pieces->stored, share);
    }
    if (result == 0 && (result = union_compute(pieces)) == 0) {
        note(walk, BAD_SHARE_COUNT, ARGS(stripe));
        for (size_t i = 0; result == 0 && i < pieces->due.count; i++)
            result = array_push(&walk->audit->due_shares, pieces->due.items[i]);
    }
    walk->result = MIN(walk->result, result);
    walk->audit->totals.values[COUNTER_SNAPSHOT_BYTES] += pieces->old_bytes;
    return pieces->live_bytes;
}

/*
 * Returns how many bytes they cover. They must lie in the `frames` if there are any, or else within
 * `length`, which none does if that is negative.
 */
static int64_t check_pieces(struct walk *walk, int64_t stripe, int64_t length,
                            const struct frames *frames)
{
    bool may_share = shares_exist(walk->catalog);
    int64_t reach = INT64_MIN, reaching_inode = 0;

    walk->pieces.extents.count = 0;
    for (struct stream *row = &walk->streams[PIECES]; is_at(row, stripe); advance(row)) {
        int64_t position = field(row, 1), end = capped_sum(position, field(row, 2));
        bool is_range = position >= 0 && field(row, 2) > 0, old = field(row, 4);
        if (!is_range || (frames ? !frames_cover(frames, position, end) : end > length))
            note(walk, EXTENT_OUTSIDE_STRIPE, ARGS(field(row, 3)));
        if (position < reach && !may_share)
            note(walk, OVERLAPPING_EXTENTS, ARGS(reaching_inode));
        if (end > reach) {
            reach = end;
            reaching_inode = field(row, 3);
        }
        struct holding piece = {stripe, position, end, {[CURRENT] = !old, [OLD] = old}};
        if (is_range && position < end && array_push(&walk->pieces.extents, piece) < 0)
            walk->result = -ENOMEM;
    }
    return may_share ? check_shares(walk, stripe) : add_up_pieces(walk);
}

static int check_stripe(struct walk *walk, int64_t id)
{
    struct stream *row = &walk->streams[STRIPES];
    if (!is_at(row, id)) {
        check_pieces(walk, id, -1, NULL);
        return 0;
    }

    uint64_t code = field(row, 1), *totals = walk->audit->totals.values;
    int64_t length = field(row, 4) > 0 ? field(row, 3) : INT64_MAX, charge = field(row, 2);
    struct frames *frames;
    int result = frames_load(walk->catalog, id, MIN(MAX(length, 0), INT32_MAX), &frames);
    if (result < 0)
        return result;

    int64_t live = check_pieces(walk, id, length, frames);
    if (live != field(row, 2))
        note(walk, BAD_LIVE_COUNT, ARGS(id, live));
    if (frames) {
        free(frames);
        walk->audit->frame_totals.live += live;
        charge = frames_audit_stripe(walk->catalog, walk->audit, id, field(row, 1),
                                     &walk->pieces.extents);
        if (charge < 0)
            return (int)charge;
    }

    raise_total(walk, COUNTER_NEXT_STRIPE, id);
    if (code < MAX_CODES) {
        totals[COUNTER_LIVE_BYTES + code] += charge;
        totals[COUNTER_STRIPES + code]++;
    }
    advance(row);
    return 0;
}

/* The stream with the lowest key. NULL at the end of them all, or once one has failed. */
static const struct stream *first_stream(const struct walk *walk, size_t count)
{
    const struct stream *first = NULL;

    for (const struct stream *stream = walk->streams; stream < walk->streams + count; stream++) {
        if (stream->query.result < 0)
            return NULL;
        if (stream->has_row && (!first || stream->key < first->key))
            first = stream;
    }
    return first;
}

/* `check` is called for each key, and must take all the rows that have it. */
static int merge(struct catalog *catalog, struct audit *audit, const char *const *queries,
                 size_t count, int (*check)(struct walk *walk, int64_t key))
{
    struct walk walk = {.catalog = catalog, .audit = audit};
    int result = 0;

    for (size_t i = 0; i < count; i++) {
        walk.streams[i].query = query_start(catalog, queries[i], NO_ARGS);
        advance(&walk.streams[i]);
    }
    for (const struct stream *first; result == 0 && (first = first_stream(&walk, count));)
        result = check(&walk, first->key);

    for (size_t i = 0; i < count; i++) {
        int ended = query_end(&walk.streams[i].query);
        result = result < 0 ? result : ended;
    }
    table_clear(&walk.climbed);
    union_free(&walk.pieces);
    return result < 0 ? result : walk.result;
}

static int audit_stripes(struct catalog *catalog, struct audit *audit)
{
    const char *const queries[] = {
        [STRIPES] = "SELECT id, code, live, length, symbol_bytes FROM stripe ORDER BY id",
        [PIECES] = owners_have_history(catalog) ? CURRENT_PIECES " UNION ALL " OLD_PIECES
                                                                 " ORDER BY 1, 2"
                                                : CURRENT_PIECES " ORDER BY 1, 2",
        [SHARES] = "SELECT stripe, position, length, current, old FROM share"
                   " ORDER BY stripe, position",
    };
    int result =
        merge(catalog, audit, queries, shares_exist(catalog) ? SHARES + 1 : SHARES, check_stripe);
    return result == 0 && frames_exist(catalog) ? frames_audit_rest(catalog, audit) : result;
}

static int attempt(struct catalog *catalog, struct audit *audit)
{
    audit_clear(audit);
    int result = merge(catalog, audit, BY_INODE, LENGTH(BY_INODE), check_inode);
    return result < 0 ? result : audit_stripes(catalog, audit);
}

int audit_catalog(struct catalog *catalog, struct audit *audit)
{
    catalog_lock(catalog);
    int result = catalog_allow_spilling(catalog, true);
    if (result == 0)
        result = attempt(catalog, audit);

    /* A rescue system may have memory, but nowhere to put a file. */
    int reset = catalog_allow_spilling(catalog, false);
    if (result == -ENOSPC && reset == 0)
        result = attempt(catalog, audit);
    catalog_unlock(catalog);
    return result < 0 ? result : reset;
}

void audit_clear(struct audit *audit)
{
    for (int kind = 0; kind < FINDING_KINDS; kind++)
        free(audit->of[kind].items);
    free(audit->due_shares.items);
    *audit = (struct audit){0};
}
