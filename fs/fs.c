#include <unistd.h>

#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"
#include "fs/data/extent.h"
#include "fs/deletion.h"
#include "fs/internal.h"
#include "fs/protection.h"
#include "fs/snapshot/snapshot.h"
#include "fs/tables/entry.h"
#include "fs/tables/xattr.h"

#define DAY_SECONDS 86400

/* What a file takes of the catalog, with one extent and a name of 40 bytes: only for statfs(). */
#define BYTES_PER_INODE 256

static int reclaim(void *cleaner, uint64_t *moved)
{
    return cleaner_reclaim(cleaner, moved);
}

/* Takes over the pool. */
static int wrap(struct pool *pool, const struct fs_options *options, struct fs **out)
{
    struct fs *fs = calloc(1, sizeof *fs);
    if (!fs) {
        pool_abandon(pool);
        return -ENOMEM;
    }
    lock_init(&fs->policy_lock, LOCK_POLICY);
    fs->pool = pool;
    fs->catalog = pool_catalog(pool);
    fs->stripes = pool_stripes(pool);
    fs_set_atime(fs, options->atime);
    lock_init(&fs->rollback_lock, LOCK_ROLLBACK);
    fs->repairer = repairer_new(pool, &options->repair);
    fs->packer = packer_new(pool);
    fs->cleaner = cleaner_new(pool, fs->packer, &fs->holds);
    fs->defragger = defragger_new(fs);
    int result = ahead_init(&fs->ahead, fs->stripes, pool_reader(pool));
    if (result < 0 || !fs->repairer || !fs->packer || !fs->cleaner || !fs->defragger) {
        fs_abandon(fs);
        return -ENOMEM;
    }
    repairer_set_reclaimer(fs->repairer, (struct reclaimer){reclaim, fs->cleaner});
    *out = fs;
    return 0;
}

static int format(struct fs *fs)
{
    static const char *const SCHEMAS[] = {INODE_SCHEMA, ENTRY_SCHEMA, EXTENT_SCHEMA, XATTR_SCHEMA};
    struct inode root = {.mode = S_IFDIR | 0755,
                         .uid = geteuid(),
                         .gid = getegid(),
                         .links = 2,
                         .parent = ROOT_INODE};
    root.atime = root.mtime = root.ctime = root.birth = inode_now();

    int result = catalog_begin(fs->catalog);
    for (size_t i = 0; result == 0 && i < LENGTH(SCHEMAS); i++)
        result = catalog_script(fs->catalog, SCHEMAS[i]);
    if (result == 0)
        result = inode_insert(fs->catalog, &root);
    result = catalog_end(fs->catalog, result);
    return result < 0 ? result : pool_checkpoint(fs->pool);
}

int fs_create(const struct pool_spec *spec, const struct fs_options *options, struct fs **out,
              char reason[256], struct error *error)
{
    struct pool *pool;
    int result = pool_create(spec, &options->pool, &pool, reason, error);
    if (result < 0)
        return result;

    result = wrap(pool, options, out);
    if (result == 0 && (result = format(*out)) < 0)
        fs_abandon(*out);
    return result < 0 ? fail(error, result, "the pool cannot be written: %s", strerror(-result))
                      : 0;
}

int fs_open(const char *const *paths, size_t count, const struct fs_options *options,
            struct fs **out, struct error *error)
{
    struct pool *pool;
    int result = pool_open(paths, count, &options->pool, &pool, error);
    if (result < 0)
        return result;
    if ((result = wrap(pool, options, out)) < 0)
        return fail(error, result, "out of memory");
    if ((result = snapshots_open(*out)) == 0)
        return 0;

    fs_abandon(*out);
    if (result == -ENOMEM)
        return fail(error, result, "out of memory");
    return fail(
        error, result,
        "a rollback to a snapshot cannot be finished: %s. The pool can be mounted with -o ro",
        strerror(-result));
}

int fs_start(struct fs *fs)
{
    int result = pool_start(fs->pool);
    if (result == 0)
        result = chunks_start(fs->ahead.chunks);
    if (result < 0 || !roster_is_writable(pool_roster(fs->pool)))
        return result;

    return repairer_start(fs->repairer) ?: cleaner_start(fs->cleaner) ?: defragger_start(fs->defragger);
}

static struct pool *unwrap(struct fs *fs)
{
    struct pool *pool = fs->pool;

    defragger_free(fs->defragger);
    repairer_free(fs->repairer);
    cleaner_free(fs->cleaner);
    ahead_destroy(&fs->ahead);
    holds_clear(&fs->holds);
    free(fs);
    return pool;
}

int fs_close(struct fs *fs)
{
    struct packer *packer = fs->packer;
    int result = pool_close(unwrap(fs));

    packer_free(packer);
    return result;
}

void fs_abandon(struct fs *fs)
{
    struct packer *packer = fs->packer;

    pool_abandon(unwrap(fs));
    packer_free(packer);
}

struct pool *fs_pool(struct fs *fs)
{
    return fs->pool;
}

struct repairer *fs_repairer(struct fs *fs)
{
    return fs->repairer;
}

struct packer *fs_packer(struct fs *fs)
{
    return fs->packer;
}

struct defragger *fs_defragger(struct fs *fs)
{
    return fs->defragger;
}

struct cleaner *fs_cleaner(struct fs *fs)
{
    return fs->cleaner;
}

enum atime fs_atime(const struct fs *fs)
{
    return fs->atime;
}

void fs_set_atime(struct fs *fs, enum atime atime)
{
    fs->atime = roster_is_writable(pool_roster(fs->pool)) ? atime : ATIME_NEVER;
}

int fs_sync(struct fs *fs, bool thorough)
{
    if (!thorough || !roster_is_writable(pool_roster(fs->pool)))
        return pool_commit(fs->pool);

    /* What cannot be deleted now is deleted later, and keeps nothing else from being durable. */
    cleaner_finish_deletions(fs->cleaner, NEVER);
    return pool_drain_retired(fs->pool);
}

void fs_statfs(struct fs *fs, struct statvfs *out)
{
    cleaner_finish_deletions(fs->cleaner, clock_now() + 20 * MILLISECOND);

    struct space space = space_for(fs->stripes, stripes_default_codec(fs->stripes));
    struct catalog_space catalog = pool_catalog_space(fs->pool);
    uint64_t available = space.available / BLOCK_BYTES;
    uint64_t inodes = (catalog.limit - catalog.used) / BYTES_PER_INODE;
    *out = (struct statvfs){.f_bsize = BLOCK_BYTES,
                            .f_frsize = BLOCK_BYTES,
                            .f_blocks = divide_up(space.used, BLOCK_BYTES) + available,
                            .f_bfree = available,
                            .f_bavail = available,
                            .f_files = catalog_peek(fs->catalog, COUNTER_INODES) + inodes,
                            .f_ffree = inodes,
                            .f_favail = inodes,
                            .f_namemax = NAME_MAX};
}

int change_admit(struct fs *fs, enum intent intent)
{
    if (!roster_is_writable(pool_roster(fs->pool)))
        return -EROFS;

    int result = rollback_finish(fs) ?: cleaner_admit(fs->cleaner, intent);
    return result == -ENOSPC && intent != INTENT_GROW ? 0 : result;
}

int file_get(struct fs *fs, uint64_t id, struct inode *out)
{
    int result = inode_get_writable(fs->catalog, id, out);
    if (result < 0)
        return result;
    if (!S_ISREG(out->mode))
        return S_ISDIR(out->mode) ? -EISDIR : -EINVAL;
    return out->flags & INODE_TRIMMING ? -EAGAIN : may_add_to(out);
}

/* 1 if there may be more to trim. */
static int trim_some(struct fs *fs, uint64_t id)
{
    struct inode inode;
    int result = file_get(fs, id, &inode);
    if (result != -EAGAIN)
        return result;

    if ((result = deletion_trim(fs->stripes, &inode)) < 0 ||
        (result = inode_update(fs->catalog, &inode)) < 0)
        return result;
    return 1;
}

int file_finish_trimming(struct fs *fs, enum intent intent, uint64_t id)
{
    int result;

    while ((result = FS_CHANGE(fs, intent, trim_some(fs, id))) > 0)
        deletion_give_way();
    return result;
}

static bool is_later(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec > b.tv_sec : a.tv_nsec > b.tv_nsec;
}

bool atime_is_due(const struct fs *fs, const struct inode *inode)
{
    if (id_check_writable(fs->catalog, inode->id) < 0)
        return false;
    if (fs->atime != ATIME_RELATIVE)
        return fs->atime == ATIME_ALWAYS;

    /* A file from the future would otherwise be written at every read. */
    struct timespec now = inode_now();
    return (!is_later(inode->atime, inode->mtime) && is_later(now, inode->mtime)) ||
           (!is_later(inode->atime, inode->ctime) && is_later(now, inode->ctime)) ||
           inode->atime.tv_sec < now.tv_sec - DAY_SECONDS;
}

void atime_update(struct fs *fs, uint64_t id)
{
    (void)FS_CHANGE(fs, INTENT_ALTER, inode_set_atime(fs->catalog, id, inode_now()));
}
