#include "tests/crash/activities.h"

#include <stdio.h>
#include <sys/xattr.h>

#include "backend/pool/trim.h"
#include "tests/support/portrait.h"

#define BALLAST "ballast"

static void work(struct trial *trial)
{
    for (uint64_t left = 1 + roll_below(&trial->dice, 30); left; left--)
        worker_step(trial->worker);
}

/* Enough to fill a stripe, and to kill the older ones. */
static void stream(struct trial *trial)
{
    for (int i = 0; i < 8; i++)
        worker_write(trial->worker, LONGEST_WRITE);
}

static void commit(struct trial *trial)
{
    worker_sync(trial->worker);
}

static void shred(struct trial *trial)
{
    worker_shred(trial->worker);
    commit(trial);
}

static void checkpoint(struct trial *trial)
{
    must(pool_checkpoint(fs_pool(trial->fs)));
    worker_note_durable(trial->worker);
}

static void clean(struct trial *trial)
{
    must(chore_clean(trial->fs, &trial->dice));
    must(chore_clean(trial->fs, &trial->dice));
    must(fs_sync(trial->fs, true));
    worker_note_durable(trial->worker);
}

/* Stripes have died since the last commit, which still refers to them. */
static void trim(struct trial *trial)
{
    struct trim_report report;

    work(trial);
    must(chore_clean(trial->fs, &trial->dice));
    work(trial);
    must(pool_trim(fs_pool(trial->fs), NULL, &report, NULL));
    commit(trial);
}

/* Some of what is packed is in the journal by then, and some is not. */
static void rearrange(struct trial *trial)
{
    struct rearranged done = {0};

    checkpoint(trial);
    work(trial);
    commit(trial);
    work(trial);
    must(chore_rearrange(trial->fs, 200, &done));
    worker_note_durable(trial->worker);
    expect(done.packed_bytes && done.defragmented_bytes, "nothing was rearranged");
}

/* A file that the model knows nothing of. It has no name, so that a crash gets rid of it. */
static uint64_t make_ballast(struct trial *trial)
{
    struct inode inode;

    must(fs_make(trial->fs, ROOT_INODE, BALLAST, &(struct creation){.mode = S_IFREG}, &inode));
    must(fs_unlink(trial->fs, ROOT_INODE, BALLAST, false));
    return inode.id;
}

static void drop_ballast(struct trial *trial, uint64_t id)
{
    fs_forget(trial->fs, id, 1);
    must(fs_sync(trial->fs, true));
    worker_note_durable(trial->worker);
}

/* The catalog takes more mirrors and another leaf of its tree, and gives them back. */
static void swell(struct trial *trial)
{
    uint64_t id = make_ballast(trial);

    for (uint64_t left = 1 + roll_below(&trial->dice, 48); left; left--) {
        char name[32];
        snprintf(name, sizeof name, "user.%ju", (uintmax_t)left);
        must(fs_setxattr(trial->fs, id, name, trial->worker->scratch, XATTR_SIZE_MAX, 0));
        if (one_in(&trial->dice, 6)) {
            work(trial);
            commit(trial);
        }
    }
    drop_ballast(trial, id);
    while (catalog_shrink(pool_catalog(fs_pool(trial->fs)), 1) > 0)
        commit(trial);
    work(trial);
    checkpoint(trial);
}

/* As when the root has no room for another mirror. The pool keeps its ledger from then on. */
static void begin_ledger(struct trial *trial)
{
    struct pages *pages = pool_pages(fs_pool(trial->fs));

    must(ledger_begin(pages_ledger(pages), pages_copies(pages)));
    work(trial);
    checkpoint(trial);
}

static uint64_t available(struct trial *trial)
{
    struct statvfs space;

    fs_statfs(trial->fs, &space);
    return (uint64_t)space.f_bavail * space.f_frsize;
}

/*
 * Only plain bytes are sure to free as much as they are long, and to take no more when they are
 * written again. So a compressed file is cut back until a write has been promised room.
 */
static uint64_t cut_back(struct trial *trial, uint64_t id, uint64_t size)
{
    do {
        size -= 2 * LONGEST_WRITE;
        must(fs_setattr(trial->fs, id, SET_SIZE, &(struct inode){.size = size}));
    } while (rig_variant() & RIG_COMPRESSED && available(trial) < 2 * LONGEST_WRITE);
    return size;
}

/* Then it overwrites here and there, which only the cleaner can make room for. */
static void fill(struct trial *trial)
{
    uint64_t id = make_ballast(trial), size = 0;
    const uint8_t *bytes = trial->worker->scratch;
    ssize_t result;

    while ((result = fs_write(trial->fs, id, size, LONGEST_WRITE, bytes, 0)) > 0)
        size += result;
    expect(result == -ENOSPC, "filling the pool: %s", strerror(-result));
    commit(trial);

    size = cut_back(trial, id, size);
    for (int i = 0; i < 24; i++) {
        if (rig_variant() & RIG_COMPRESSED && available(trial) < 2 * LONGEST_WRITE)
            size = cut_back(trial, id, size);
        must(fs_write(trial->fs, id, roll_below(&trial->dice, size - LONGEST_WRITE), LONGEST_WRITE,
                      bytes, 0));
        commit(trial);
    }
    drop_ballast(trial, id);
}

static void convert(struct trial *trial)
{
    /* Mirrors may be short of the copies that the new code calls for. */
    trial_set_health(trial, 0, IMPAIRED);
    chore_convert(trial->fs, trial->layout.other_code);
    work(trial);
    chore_convert(trial->fs, trial->layout.code);
    chore_repair(trial->fs);
    trial_set_health(trial, 0, WHOLE);
}

/* The pool is worked on and cleaned with history in it, which is then dropped. */
static void keep_snapshots(struct trial *trial)
{
    uint32_t numbers[2];

    for (size_t i = 0; i < LENGTH(numbers); i++) {
        numbers[i] = take_snapshot(trial->fs);
        worker_note_durable(trial->worker);
        work(trial);
        (one_in(&trial->dice, 2) ? clean : shred)(trial);
    }
    for (size_t i = 0, swapped = one_in(&trial->dice, 2); i < LENGTH(numbers); i++) {
        must(snapshot_delete(trial->fs, numbers[i ^ swapped]));
        work(trial);
    }
    must(snapshots_wait(trial->fs, NULL));
    worker_note_durable(trial->worker);
}

/* What is undone lies beside the model's tree, which must come through as it is. */
static void undo(struct trial *trial)
{
    struct fs *fs = trial->fs;
    uint32_t outer = take_snapshot(fs);
    struct inode side;

    worker_note_durable(trial->worker);
    must(fs_make(fs, ROOT_INODE, "side", &(struct creation){.mode = S_IFDIR}, &side));
    scribble(fs, side.id, &trial->dice, 40);
    uint32_t inner = take_snapshot(fs);
    scribble(fs, side.id, &trial->dice, 40);
    roll_back(fs, inner);
    roll_back(fs, outer);
    fs_forget(fs, side.id, 1);
    must(snapshot_delete(fs, outer));
    must(snapshots_wait(fs, NULL));
}

static void remount(struct trial *trial)
{
    must(fs_close(trial->fs));
    worker_note_durable(trial->worker);
    trial_mount(trial);
    worker_resume(trial->worker, trial->fs, worker_span(trial->worker));
}

static void crash(struct trial *trial)
{
    fs_abandon(trial->fs);
    rack_lose_power(trial->rack, &trial->dice);
    trial_mount(trial);
    worker_resume(trial->worker, trial->fs, worker_span(trial->worker));
}

static void heal(struct trial *trial)
{
    unsigned bay = chore_pick_disk(trial->rack, 0, &trial->dice);

    trial_set_health(trial, 1, ROTTEN);
    for (int i = 0; i < 40; i++)
        disk_rot(trial->rack, bay, LABEL_BYTES + roll_below(&trial->dice, 600) * BLOCK_BYTES,
                 &trial->dice);
    must(chore_scrub(trial->fs, &(struct scrub_report){0}));
    disk_remap(trial->rack, bay);
    trial_set_health(trial, 0, WHOLE);
}

/* In the middle of whatever the pool is doing. */
static unsigned lose_disk(struct trial *trial)
{
    unsigned bay = chore_pick_disk(trial->rack, 0, &trial->dice);

    trial_set_health(trial, 1, IMPAIRED);
    trial_set_fuse(trial, bay, 1 + roll_below(&trial->dice, 50));
    while (disk_condition(trial->rack, bay) != DISK_ABSENT) {
        work(trial);
        (one_in(&trial->dice, 2) ? commit : one_in(&trial->dice, 2) ? checkpoint : clean)(trial);
    }
    return bay;
}

static void catch_up(struct trial *trial)
{
    unsigned bay = lose_disk(trial);

    checkpoint(trial);
    chore_bring_back(trial->fs, trial->rack, bay);
    chore_repair(trial->fs);
    trial_set_health(trial, 0, WHOLE);
}

static void replace_in(struct trial *trial, unsigned bay)
{
    chore_replace(trial->fs, trial->rack, bay, chore_insert_disk(trial->rack, 1U << bay));
    work(trial);
    chore_repair(trial->fs);
    disk_set(trial->rack, bay, DISK_ABSENT);
    trial_set_health(trial, 0, WHOLE);
}

static void rebuild(struct trial *trial)
{
    replace_in(trial, lose_disk(trial));
}

/* A node that still works is copied, and the pool tolerates as much as ever meanwhile. */
static void copy_off(struct trial *trial)
{
    trial_set_health(trial, 0, IMPAIRED);
    replace_in(trial, chore_pick_disk(trial->rack, 0, &trial->dice));
}

static void use_spare(struct trial *trial)
{
    trial_set_health(trial, 1, IMPAIRED);
    unsigned spare = chore_add_disk(trial->fs, trial->rack, true);
    disk_pull(trial->rack, chore_pick_disk(trial->rack, 1U << spare, &trial->dice), &trial->dice);
    work(trial);
    checkpoint(trial);
    must(repairer_finish(fs_repairer(trial->fs), true, NULL));
    chore_repair(trial->fs);
    trial_set_health(trial, 0, WHOLE);
}

static void reshape(struct trial *trial)
{
    trial_set_health(trial, 0, IMPAIRED);
    chore_add_disk(trial->fs, trial->rack, false);
    work(trial);
    chore_repair(trial->fs);
    chore_remove_disk(trial->fs, trial->rack, chore_pick_disk(trial->rack, 0, &trial->dice));
    trial_set_health(trial, 0, WHOLE);
}

const struct activity ACTIVITIES[ACTIVITY_KINDS] = {
    [WORK] = {"work", work, 40, 10},
    [STREAM] = {"a stream of writes", stream, 12, 20},
    [SHRED] = {"a long truncation", shred, 1, 4},
    [COMMIT] = {"a commit", commit, 40, 4},
    [CHECKPOINT] = {"a checkpoint", checkpoint, 10, 10},
    [CLEAN] = {"cleaning", clean, 12, 6},
    [TRIM] = {"a trim", trim, 6, 4},
    [REARRANGE] = {"packing and defragmenting", rearrange, 6, 10},
    [SWELL] = {"growth of the catalog", swell, 2, 30},
    [LEDGER] = {"the start of a ledger", begin_ledger, 3, 10},
    [FILL] = {"writes to a full pool", fill, 1, 200},
    [CONVERT] = {"a change of code", convert, 2, 20},
    [SNAPSHOTS] = {"the life of snapshots", keep_snapshots, 4, 20},
    [ROLLBACK] = {"a rollback", undo, 3, 15},
    [REMOUNT] = {"a remount", remount, 3, 30},
    [CRASH] = {"recovery", crash, 6, 20},
    [HEAL] = {"a scrub", heal, 2, 15},
    [CATCH_UP] = {"a node's loss and return", catch_up, 4, 20},
    [REBUILD] = {"a rebuild", rebuild, 3, 25},
    [COPY_OFF] = {"a replacement", copy_off, 2, 25},
    [USE_SPARE] = {"the use of a spare", use_spare, 1, 25},
    [RESHAPE] = {"adding and removing", reshape, 1, 30},
};
