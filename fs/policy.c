#include "fs/policy.h"

#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"
#include "codes/choose.h"
#include "fs/data/mover.h"
#include "fs/deletion.h"
#include "fs/internal.h"
#include "fs/tables/entry.h"

#define EXTENT_BATCH 1024
#define BATCH_BYTES (16 * MIB)
#define MOST_PASSES 16

int policy_resolve(struct fs *fs, const struct inode *directory, uint32_t *code)
{
    bool has_choice = stripes_have_several_codes(fs->stripes);
    uint64_t left = catalog_peek(fs->catalog, COUNTER_INODES);
    struct inode inode = *directory;
    int result = 0;

    while (result == 0 && has_choice && !inode.code && inode.id != ROOT_INODE)
        result = left-- ? inode_get(fs->catalog, inode.parent, &inode) : -EUCLEAN;
    *code = inode.code ? inode.code : stripes_default_codec(fs->stripes)->id + 1;
    return result;
}

int policy_get(struct fs *fs, uint64_t id, const struct codec **out)
{
    struct inode inode;

    catalog_lock(fs->catalog);
    int result = inode_get(fs->catalog, id, &inode);
    if (result == 0 && S_ISDIR(inode.mode))
        result = policy_resolve(fs, &inode, &inode.code);
    catalog_unlock(fs->catalog);
    if (result == 0)
        *out = file_codec(fs, &inode);
    return result;
}

static int set_code(struct fs *fs, uint64_t id, const struct codec *codec)
{
    struct inode inode;
    int result = change_begin(fs, INTENT_ALTER);
    if (result < 0)
        return result;

    result = inode_get(fs->catalog, id, &inode);
    if (result == 0 && inode.code != codec->id + 1) {
        inode.code = codec->id + 1;
        result = inode_update(fs->catalog, &inode);
    }
    return catalog_end(fs->catalog, result);
}

static int choose(struct fs *fs, const char *name, struct choice *choice, struct error *error)
{
    struct roster *roster = pool_roster(fs->pool);
    unsigned nodes = roster_active_nodes(roster, NULL), rotating = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        rotating += member.role == ROLE_ACTIVE && member.rotating;
    }
    struct choice_input input = {nodes, 2 * rotating > nodes, roster_column_bytes(roster)};
    int result = code_choose(name, &input, choice, error);
    return result < 0 && result != -ENOMEM ? -EINVAL : result;
}

int policy_set(struct fs *fs, uint64_t id, const char *name, struct error *error)
{
    const struct codec *codec;
    struct choice choice;
    struct inode inode;

    int result = fs_getattr(fs, id, &inode);
    if (result < 0 || !(S_ISDIR(inode.mode) || S_ISREG(inode.mode)))
        return fail(error, result < 0 ? result : -ENOTDIR,
                    "only files and directories have a code");
    if ((result = choose(fs, name, &choice, error)) < 0)
        return result;

    pthread_mutex_lock(&fs->policy_lock);
    int added = pool_add_code(fs->pool, choice.code, &codec, error);
    if (added == 0)
        result =
            id == ROOT_INODE ? pool_set_default_code(fs->pool, codec) : set_code(fs, id, codec);
    pthread_mutex_unlock(&fs->policy_lock);
    if (added < 0)
        return added;

    if (result == 0)
        result = pool_commit(fs->pool);
    return result < 0 ? fail(error, result, "the code cannot be set: %s", strerror(-result)) : 0;
}

/* Sets a bit for the id of each code that some inode asks for. */
static int find_requested_codes(struct fs *fs, uint64_t *codes)
{
    for (uint64_t id = 0;; deletion_give_way()) {
        catalog_lock(fs->catalog);
        int result = inodes_collect_codes(fs->catalog, &id, codes);
        catalog_unlock(fs->catalog);
        if (result <= 0)
            return result;
    }
}

int policy_review(struct fs *fs, const struct codec **widest)
{
    const struct codec *codec;
    uint64_t requested = 0;
    unsigned tolerates = 0;

    pthread_mutex_lock(&fs->policy_lock);
    int result = pool_admit(fs->pool, INTENT_SHRINK);
    if (result == 0 && stripes_have_several_codes(fs->stripes))
        result = find_requested_codes(fs, &requested);

    *widest = stripes_default_codec(fs->stripes);
    for (unsigned id = 0; (codec = stripes_codec(fs->stripes, id)); id++) {
        if (!bitset_has(&requested, id) && !stripes_use_codec(fs->stripes, codec))
            continue;
        tolerates = MAX(tolerates, codec->shape->tolerates);
        if (codec->shape->columns > (*widest)->shape->columns)
            *widest = codec;
    }
    if (result == 0)
        result = pool_set_copies(fs->pool, tolerates + 1);
    pthread_mutex_unlock(&fs->policy_lock);
    return result;
}

struct rewrite {
    struct fs *fs;
    const struct progress *progress;
    struct rewrite_report *report;
    uint64_t total;
};

static int append_for_user(void *context, const struct codec *codec, const void *bytes,
                           uint32_t length, unsigned flags, struct append *out)
{
    struct rewrite *rewrite = context;
    int result = cleaner_append(rewrite->fs->cleaner, codec, bytes, length, flags, out);

    rewrite->report->moved_bytes += result == 0 ? length : 0;
    return result;
}

/* Lists the next extents that are in another code. Returns 0 once the file has no more at all. */
static int find_foreign(struct fs *fs, uint64_t id, const struct codec *codec, uint64_t *offset,
                        extent_list *extents)
{
    size_t kept = 0, bytes = 0;

    extents->count = 0;
    catalog_lock(fs->catalog);
    int result = extents_of_file(fs->catalog, id, *offset, MAX_FILE_BYTES, EXTENT_BATCH, extents);
    bool any = extents->count > 0;

    for (size_t i = 0; result == 0 && i < extents->count && bytes < BATCH_BYTES; i++) {
        struct extent extent = extents->items[i];
        struct stripe *stripe;
        if ((result = stripes_get(fs->stripes, extent.piece.stripe, &stripe)) < 0)
            break;
        if (stripe->codec != codec) {
            extents->items[kept++] = extent;
            bytes += extent.piece.length;
        }
        stripe_release(stripe);
        *offset = extent_end(&extent);
    }
    catalog_unlock(fs->catalog);
    extents->count = kept;
    return result < 0 ? result : any;
}

/* One pass over a file. 1 if it found anything in another code besides the `unreadable` bytes. */
static int move_foreign(struct rewrite *rewrite, uint64_t id, const struct codec *codec,
                        uint64_t *unreadable)
{
    struct destination destination = {codec, append_for_user, rewrite};
    uint64_t offset = 0, found = *unreadable = 0;
    extent_list extents = {0};
    int64_t result = 0;

    while (result >= 0 && (result = find_foreign(rewrite->fs, id, codec, &offset, &extents)) > 0) {
        for (size_t i = 0; i < extents.count; i++)
            found += extents.items[i].piece.length;
        result = mover_move(rewrite->fs->pool, &extents, &destination);
        *unreadable += MAX(result, 0);
        if (!progress_update(rewrite->progress, rewrite->report->moved_bytes, rewrite->total))
            result = -EINTR;
    }
    free(extents.items);
    return result < 0 ? (int)result : found > *unreadable;
}

/* Until a pass finds nothing, since the cleaner may move bytes away under one, in their old code.
 */
static int rewrite_file(struct rewrite *rewrite, uint64_t id, const struct codec *codec)
{
    struct rewrite_report *report = rewrite->report;
    uint64_t moved = report->moved_bytes, unreadable = 0;

    int result = set_code(rewrite->fs, id, codec);
    for (unsigned pass = 1; result >= 0; pass++) {
        result = pass > MOST_PASSES ? -EBUSY : move_foreign(rewrite, id, codec, &unreadable);
        if (result == 0)
            break;
    }
    report->unreadable_bytes += unreadable;
    report->files += report->moved_bytes > moved;
    return result;
}

/* A directory whose entries have been visited up to a cookie. */
struct level {
    uint64_t id, cookie;
    const struct codec *codec;
};

/* Rewrites a directory's files up to its next directory, which is `*below`. 0 at the end. */
static int rewrite_directory(struct rewrite *rewrite, struct level *level, uint64_t *below)
{
    struct fs *fs = rewrite->fs;
    int result = level->codec ? 0 : policy_get(fs, level->id, &level->codec);

    while (result == 0) {
        struct entry entry;
        struct inode inode;
        catalog_lock(fs->catalog);
        if ((result = entry_next(fs->catalog, level->id, level->cookie, &entry)) == 0)
            result = inode_get(fs->catalog, entry.inode, &inode);
        catalog_unlock(fs->catalog);
        if (result != 0)
            break;

        level->cookie = entry.cookie;
        if (S_ISDIR(inode.mode) && inode.parent == level->id && inode.id != ROOT_INODE) {
            *below = inode.id;
            return 1;
        }
        if (S_ISREG(inode.mode) &&
            (result = rewrite_file(rewrite, inode.id, level->codec)) == -ENOENT)
            result = 0; /* deleted meanwhile */
    }
    return result == -ENOENT ? 0 : result;
}

/* Depth first, so that memory does not grow with the number of directories. */
static int rewrite_tree(struct rewrite *rewrite, uint64_t top)
{
    ARRAY(struct level) levels = {0};
    int result = array_push(&levels, (struct level){.id = top});

    while (result == 0 && levels.count) {
        uint64_t below = 0;
        result = rewrite_directory(rewrite, &levels.items[levels.count - 1], &below);
        if (result == 0)
            levels.count--;
        else if (result > 0 && levels.count > catalog_peek(rewrite->fs->catalog, COUNTER_INODES))
            result = -EUCLEAN;
        else if (result > 0)
            result = array_push(&levels, (struct level){.id = below});
    }
    free(levels.items);
    return result;
}

int policy_rewrite(struct fs *fs, uint64_t id, const struct progress *progress,
                   struct rewrite_report *report)
{
    const struct codec *codec;
    struct inode inode;
    int result = fs_getattr(fs, id, &inode);
    if (result != 0 || (result = policy_get(fs, id, &codec)) != 0)
        return result;

    /* For a directory, the total is the most that there can be. */
    uint64_t elsewhere = excess(space_for(fs->stripes, codec).used,
                                catalog_peek(fs->catalog, COUNTER_LIVE_BYTES + codec->id));
    struct rewrite rewrite = {fs, progress, report, S_ISDIR(inode.mode) ? elsewhere : inode.mapped};

    result = S_ISDIR(inode.mode) ? rewrite_tree(&rewrite, id) : rewrite_file(&rewrite, id, codec);

    /* Until they are deleted and sealed, dead files and open stripes keep the old code in use. */
    if (result == 0 && (result = cleaner_finish_deletions(fs->cleaner, NEVER)) == 0)
        result = pool_checkpoint(fs->pool);
    return result < 0 ? result : pool_drain_retired(fs->pool);
}
