/*
 * Commits. One is either a record in the journal or a checkpoint, and keeps these rules:
 *
 *   1. It freezes the catalog between two transactions, with no append under way.
 *   2. Every column that the frozen catalog refers to is flushed, or marked missing, before the
 *      record or root is written. The bytes of open stripes are in the record; a checkpoint seals
 *      them, or has them flushed to the next journal before its root.
 *   3. A checkpoint's pages are flushed before its root is written, and the root before anything
 *      else is. Only then are the slots that it gave up reused.
 *   4. If a node comes or goes, or anything fails, the next commit is a sealing checkpoint. So
 *      the root always says which copies of the journal can be relied on.
 *   5. Past tolerance nothing is committed, and the last commit stays whole.
 */
#include "backend/pool/internal.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/frame_rows.h"
#include "backend/stripe/space.h"
#include "backend/stripe/unflushed.h"

/* Each does all that the ones before it do. */
enum commit_kind {
    COMMIT_RECORD,
    COMMIT_CARRYING, /* a checkpoint that leaves stripes open: see carry.h */
    COMMIT_SEALING,
};

struct commit {
    enum commit_kind kind;
    bool last;
    unsigned roster_version;
    uint64_t catalog_version;
    size_t columns; /* unflushed ones that it refers to */
    struct freeze freeze;
};

static int freeze_catalog(struct pool *pool, struct commit *commit)
{
    tail_list tails = {0};
    bool checkpoint = commit->kind != COMMIT_RECORD;
    int result = checkpoint ? writer_carry(pool->writer, &commit->freeze.carry)
                            : writer_tails(pool->writer, &tails);

    catalog_lock(pool->catalog);
    if (result == 0 && catalog_is_broken(pool->catalog))
        result = -EIO;
    if (result == 0)
        result = checkpoint ? pages_freeze_checkpoint(pool->pages, &commit->freeze)
                            : pages_freeze_record(pool->pages, &tails, &commit->freeze);
    commit->catalog_version = catalog_version(pool->catalog);
    commit->columns = unflushed_count(pool->stripes);
    catalog_unlock(pool->catalog);

    if (result == 0)
        writer_tails_recorded(pool->writer);
    free(tails.items);
    return result;
}

static int prepare(struct pool *pool, struct commit *commit)
{
    static const enum sealing SEALING[] = {
        [COMMIT_RECORD] = SEAL_FULL, [COMMIT_CARRYING] = SEAL_SPENT, [COMMIT_SEALING] = SEAL_ALL};
    int result = writer_pause(pool->writer, SEALING[commit->kind]);

    if (result == 0)
        result = unflushed_review(pool->stripes);

    /* A bad page in the way of freeing space is no reason not to commit. */
    if (result == 0)
        pool->more_dead = stripes_reap(pool->stripes) > 0;
    if (result == 0)
        result = freeze_catalog(pool, commit);
    writer_resume(pool->writer);
    return result;
}

/*
 * A root that a power cut interrupted may be on some nodes and not on others, so one step of
 * difference proves nothing. A root that must be told from that is written twice: one that leaves
 * a node out, which may then be mounted on its own, and the last of a mount.
 */
static int write_root(struct pool *pool, bool last)
{
    unsigned version = roster_version(pool->roster);
    int result = pages_write_root(pool->pages);

    if (result == 0 && (last || version != pool->rooted))
        result = pages_write_root(pool->pages);
    if (result == 0 && pool_is_past_tolerance(pool))
        result = -EIO;
    if (result == 0) {
        pool->owes_root = false;
        pool->rooted = version;
        pages_release_retired(pool->pages);
    }
    return result;
}

static int write_checkpoint(struct pool *pool, struct commit *commit)
{
    int result = overdraft_cover(pool, commit->freeze.page_count);
    if (result == 0)
        result = pages_write_checkpoint(pool->pages, &commit->freeze);
    if (result == 0 && roster_version(pool->roster) != commit->roster_version)
        result = -EAGAIN;
    if (result < 0) {
        pages_drop_checkpoint(pool->pages, &commit->freeze);
        return result == -ENOSPC && commit->kind == COMMIT_CARRYING ? -EAGAIN : result;
    }

    throttle_note_checkpoint(pool, &commit->freeze);
    pool->owes_root = true;
    /* The checkpoint holds the marks that each rollback led to, so the root need not. */
    if (!pool->owes_marks)
        roster_forget_rollbacks(pool->roster);
    pages_adopt_checkpoint(pool->pages, &commit->freeze, commit->last);
    return write_root(pool, commit->last);
}

/* A journal that carries takes slots from the files, so it must not when they are about to need
 * them. */
static bool journal_must_shrink(struct pool *pool)
{
    if (!roster_is_writable(pool->roster) ||
        pages_journal_mirrors(pool->pages) == pages_usual_journal_mirrors(pool->pages))
        return false;

    const struct codec *codec = stripes_default_codec(pool->stripes);
    return space_for(pool->stripes, codec).available < 2 * (uint64_t)codec->capacity;
}

/*
 * A stripe's bytes take at most as many stripes' slots in the journal as that has copies. With
 * compression, two are open.
 */
static bool can_carry(struct pool *pool)
{
    const struct codec *codec = stripes_default_codec(pool->stripes);
    struct space space = space_for(pool->stripes, codec);
    uint64_t stripes = (uint64_t)pages_copies(pool->pages) * (frames_exist(pool->catalog) ? 2 : 1);

    return space.free_stripes > space.floor + stripes &&
           space.available > (stripes + 3) * codec->capacity &&
           !pages_journal_needs_moving(pool->pages);
}

static enum commit_kind choose_kind(struct pool *pool, const struct commit *commit)
{
    if (commit->kind == COMMIT_SEALING || pool->needs_checkpoint ||
        commit->roster_version != pool->rooted || journal_must_shrink(pool))
        return COMMIT_SEALING;
    if (commit->kind == COMMIT_RECORD && !throttle_wants_checkpoint(pool))
        return COMMIT_RECORD;
    return can_carry(pool) ? COMMIT_CARRYING : COMMIT_SEALING;
}

static int attempt(struct pool *pool, struct commit *commit)
{
    commit->roster_version = roster_version(pool->roster);
    commit->kind = choose_kind(pool, commit);
    if (pool_is_past_tolerance(pool))
        return -EIO;

    pool->needs_checkpoint = true;
    int result = pool->owes_root ? write_root(pool, false) : 0;
    if (result == 0)
        result = prepare(pool, commit);
    if (result == 0)
        result = unflushed_flush(pool->stripes, commit->columns);
    if (result == 0)
        result = commit->kind == COMMIT_RECORD ? pages_write_record(pool->pages, &commit->freeze)
                                               : write_checkpoint(pool, commit);
    freeze_free(&commit->freeze);

    /* A record that does not fit has changed nothing. */
    if (result == -EFBIG && commit->kind == COMMIT_RECORD) {
        pool->needs_checkpoint = false;
        commit->kind = COMMIT_CARRYING;
    }

    if (result == 0 && roster_version(pool->roster) != commit->roster_version)
        result = -EAGAIN;
    if (result == 0) {
        pool->needs_checkpoint = false;
        pool->durable = commit->catalog_version;
    }
    return result;
}

/* No node comes back while the lock is held, so the attempts run out. */
static int commit_locked(struct pool *pool, enum commit_kind kind, bool last)
{
    struct commit commit = {.kind = kind, .last = last};
    int result;

    assert_held(LOCK_COMMIT);
    if (!roster_is_writable(pool->roster))
        return -EROFS;
    do
        result = attempt(pool, &commit);
    while (result < 0 && (result == -EFBIG || result == -EAGAIN ||
                          roster_version(pool->roster) != commit.roster_version));

    pool->failing = result < 0 && result != -ENOMEM;
    return result == -EUCLEAN ? -EIO : result;
}

int commit_checkpoint(struct pool *pool, bool last)
{
    return commit_locked(pool, COMMIT_SEALING, last);
}

static bool is_durable(const struct pool *pool, uint64_t version)
{
    return pool->durable >= version;
}

static int commit_and_release(struct pool *pool, enum commit_kind kind, bool always)
{
    uint64_t version = catalog_version(pool->catalog);
    int result = 0;

    lock_take(&pool->commit_lock);
    if (always || !is_durable(pool, version) || journal_must_shrink(pool))
        result = commit_locked(pool, kind, false);
    lock_release(&pool->commit_lock);
    stripes_release_retired(pool->stripes, pool->durable);
    return result;
}

bool commit_is_owed(const struct pool *pool)
{
    return !is_durable(pool, catalog_version(pool->catalog));
}

int commit_now(struct pool *pool)
{
    return commit_and_release(pool, COMMIT_RECORD, true);
}

int pool_commit(struct pool *pool)
{
    if (!roster_is_writable(pool->roster) || !commit_is_owed(pool))
        return 0;
    return commit_and_release(pool, COMMIT_RECORD, false);
}

int pool_checkpoint(struct pool *pool)
{
    return commit_and_release(pool, COMMIT_SEALING, true);
}

int pool_free_retired(struct pool *pool)
{
    int result = commit_and_release(pool, COMMIT_RECORD, pool->more_dead);

    /* Readers, or another thread that is freeing them, hold the rest; not for long. */
    uint64_t version = pool->durable, deadline = clock_now() + roster_deadline(pool->roster);
    while (result == 0 && stripes_have_retired(pool->stripes, version) && clock_now() < deadline) {
        clock_sleep(MILLISECOND);
        stripes_release_retired(pool->stripes, version);
    }
    return result;
}

int pool_drain_retired(struct pool *pool)
{
    int result = pool_free_retired(pool);
    while (result == 0 && pool->more_dead)
        result = pool_free_retired(pool);
    return result;
}
