#include "fs/policy.h"

#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"
#include "codes/choose.h"
#include "fs/data/shares.h"
#include "fs/deletion.h"
#include "fs/internal.h"
#include "fs/tables/snapshot.h"
#include "fs/walk.h"

/* Of a tree, while the cleaner keeps moving uncompressed bytes out of a conversion's way. */
#define MOST_ROUNDS 4

int policy_resolve(struct fs *fs, const struct inode *directory, struct inode *file)
{
    bool seeks_code = stripes_have_several_codes(fs->stripes);
    bool seeks_level = frames_exist(fs->catalog);
    uint64_t left = catalog_peek(fs->catalog, COUNTER_INODES);
    struct inode above = *directory;

    file->code = above.code;
    file->compression = above.compression;
    while (id_inode(above.id) != ROOT_INODE &&
           ((seeks_code && !file->code) || (seeks_level && !file->compression))) {
        int result = left-- ? inode_get(fs->catalog, above.parent, &above) : -EUCLEAN;
        if (result < 0)
            return result;
        file->code = file->code ?: above.code;
        file->compression = file->compression ?: above.compression;
    }
    file->code = file->code ?: stripes_default_codec(fs->stripes)->id + 1;
    file->compression = file_compression(file);
    return 0;
}

static int get_resolved(struct fs *fs, uint64_t id, struct inode *out)
{
    int result = inode_get(fs->catalog, id, out);
    return result == 0 && S_ISDIR(out->mode) ? policy_resolve(fs, out, out) : result;
}

int policy_get(struct fs *fs, uint64_t id, struct policy *out)
{
    struct inode inode;
    int result = CATALOG_LOCKED(fs->catalog, get_resolved(fs, id, &inode));

    if (result == 0)
        *out = (struct policy){file_codec(fs, &inode), file_compression(&inode)};
    return result;
}

static int update_code(struct fs *fs, uint64_t id, const struct codec *codec)
{
    uint32_t code = codec ? codec->id + 1 : 0;
    struct inode inode;
    int result = inode_get(fs->catalog, id, &inode);
    if (result < 0 || inode.code == code)
        return result;

    inode.code = code;
    return inode_update(fs->catalog, &inode);
}

int policy_set_known(struct fs *fs, uint64_t id, const struct codec *codec)
{
    return FS_CHANGE(fs, INTENT_ALTER, update_code(fs, id, codec));
}

int policy_get_xattr(struct fs *fs, uint64_t id, const char *name, void *out, size_t size)
{
    struct policy policy;
    int result = policy_get(fs, id, &policy);
    if (result != 0)
        return result;

    struct level_name level = compression_name(policy.level);
    const char *value =
        strcmp(name, POLICY_XATTR) == 0 ? code_name(policy.codec->code) : level.text;
    size_t length = strlen(value);
    if (size && size < length)
        return -ERANGE;
    if (size)
        memcpy(out, value, length);
    return (int)length;
}

static int choose(struct fs *fs, const char *name, struct choice *choice, struct error *error)
{
    struct roster *roster = pool_roster(fs->pool);
    struct choice_input input = {roster_active_nodes(roster, NULL), roster_is_rotating(roster),
                                 roster_column_bytes(roster)};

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

    lock_take(&fs->policy_lock);
    int added = pool_add_code(fs->pool, choice.code, &codec, error);
    if (added == 0)
        result = id == ROOT_INODE ? pool_set_default_code(fs->pool, codec)
                                  : policy_set_known(fs, id, codec);
    lock_release(&fs->policy_lock);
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
        int result = CATALOG_LOCKED(fs->catalog, inodes_collect_codes(fs->catalog, &id, codes));
        if (result <= 0)
            return result;
    }
}

int policy_review(struct fs *fs, const struct codec **widest)
{
    const struct codec *codec;
    uint64_t requested = 0;
    unsigned tolerates = 0;

    lock_take(&fs->policy_lock);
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
    lock_release(&fs->policy_lock);
    return result;
}

struct conversion {
    struct rewrite rewrite;
    uint64_t directory; /* of the last file, or 0 for a file on its own */
    struct policy policy;
};

static int assign_policy(void *context, uint64_t directory, uint64_t file)
{
    struct conversion *conversion = context;
    struct fs *fs = conversion->rewrite.fs;

    int result =
        directory == conversion->directory ? 0 : policy_get(fs, directory, &conversion->policy);
    if (result < 0)
        return result;
    conversion->directory = directory;

    result = policy_set_known(fs, file, conversion->policy.codec);
    if (result < 0 || !frames_exist(fs->catalog))
        return result;
    return compression_set(fs, file, conversion->policy.level);
}

static int convert_file(void *context, uint64_t directory, uint64_t file)
{
    struct conversion *conversion = context;
    int result = assign_policy(conversion, directory, file);
    return result < 0 ? result : rewrite_recode(&conversion->rewrite, file, conversion->policy);
}

/* Snapshots alone must not keep a code in use, or no node could be removed until they are gone. */
static int convert_history(struct rewrite *rewrite)
{
    struct fs *fs = rewrite->fs;
    uint64_t requested = 0;

    if (!history_is_kept(fs->catalog))
        return 0;
    return find_requested_codes(fs, &requested)
               ?: rewrite_recode_history(rewrite, stripes_default_codec(fs->stripes), requested);
}

static int visit_files(struct conversion *conversion, const struct inode *top, file_visitor *visit)
{
    return S_ISDIR(top->mode) ? walk_files(conversion->rewrite.fs, top->id, visit, conversion)
                              : visit(conversion, 0, top->id);
}

/* 1 if it may have missed something. What becomes of a stage is known only once it is sealed. */
static int convert_with_levels(struct conversion *conversion, const struct inode *top)
{
    struct rewrite *rewrite = &conversion->rewrite;
    struct fs *fs = rewrite->fs;

    int result = pool_checkpoint(fs->pool);
    uint64_t cleaned = cleaner_moved_bytes(fs->cleaner), moved = rewrite->report->moved_bytes;
    rewrite->last_old_stripe = catalog_peek(fs->catalog, COUNTER_NEXT_STRIPE);
    rewrite->report->unreadable_bytes = 0;
    if (result < 0 || (result = visit_files(conversion, top, convert_file)) < 0)
        return result;
    return cleaner_moved_bytes(fs->cleaner) > cleaned && rewrite->report->moved_bytes > moved;
}

static int convert(struct conversion *conversion, const struct inode *top)
{
    struct catalog *catalog = conversion->rewrite.fs->catalog;

    /* Files that share bytes hold each other to their policies, so all get their new ones first. */
    int result = shares_exist(catalog) || frames_exist(catalog)
                     ? visit_files(conversion, top, assign_policy)
                     : 0;
    if (result < 0)
        return result;
    if (!frames_exist(catalog))
        return visit_files(conversion, top, convert_file);

    result = 1;
    for (unsigned round = 0; result > 0 && round < MOST_ROUNDS; round++)
        result = convert_with_levels(conversion, top);
    return MIN(result, 0);
}

/* The most bytes that may have to move. */
static uint64_t count_work(struct fs *fs, const struct inode *top, const struct codec *codec)
{
    uint64_t used = space_for(fs->stripes, codec).used;

    if (!S_ISDIR(top->mode))
        return top->mapped;
    if (frames_exist(fs->catalog))
        return used + MAX(compression_saving(fs, NEVER), 0);
    return excess(used, catalog_peek(fs->catalog, COUNTER_LIVE_BYTES + codec->id));
}

int policy_rewrite(struct fs *fs, uint64_t id, const struct progress *progress,
                   struct rewrite_report *report)
{
    struct policy policy;
    struct inode inode;
    int result = fs_getattr(fs, id, &inode);
    if (result != 0 || (result = policy_get(fs, id, &policy)) != 0)
        return result;

    uint64_t total = count_work(fs, &inode, policy.codec);
    struct conversion conversion = {{fs, report, progress, .total = total}, .policy = policy};

    result = convert(&conversion, &inode);
    if (result == 0 && id == ROOT_INODE)
        result = convert_history(&conversion.rewrite);

    /* Until they are deleted and sealed, dead files and open stripes keep the old code in use. */
    if (result == 0 && (result = cleaner_finish_deletions(fs->cleaner, NEVER)) == 0)
        result = pool_checkpoint(fs->pool);
    return result < 0 ? result : pool_drain_retired(fs->pool);
}
