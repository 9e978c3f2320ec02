#include "fs/data/defragger.h"

#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"
#include "base/lock.h"
#include "fs/data/rewrite.h"
#include "fs/internal.h"

#define MOST_READ_FILES 64
#define LEAST_READ (256 * KIB) /* less is soon read, however it lies */

/* Reading a few records of a database is no reason to copy it: this part must have been read. */
#define LEAST_SHARE 4

#define IDLE (2 * SECOND)

/* Disks are set to spin down after minutes, so one that has worked this lately is awake. */
#define AWAKE (60 * SECOND)

/* Under a minute of a pool's work in each hour. */
#define BUDGET (4 * GIB)
#define BUDGET_PERIOD (3600 * SECOND)

/* Nobody has asked, so it takes only what is read at a fraction of the speed. */
static const struct tolerance ON_DISKS = {.run = MIB, .breaks = 8, .spares_shared = true};
static const struct tolerance ON_FLASH = {.run = 64 * KIB, .breaks = 8, .spares_shared = true};

struct read_file {
    uint64_t id;
    uint64_t start, end; /* of all that was read */
    uint64_t bytes;
};

struct defragger {
    struct fs *fs;
    struct service service;
    atomic_uint_least64_t moved_bytes;

    struct lock lock;
    struct read_file files[MOST_READ_FILES];

    /* The thread's own. */
    struct activity {
        uint64_t requests, time;
    } nodes[MAX_NODES];
    uint64_t period_end, allowed_bytes; /* what `moved_bytes` may reach until then */
    uint64_t last_use;                  /* of the pool, when the round began */
    struct rewrite_report report;
};

struct defragger *defragger_new(struct fs *fs)
{
    struct defragger *defragger = calloc(1, sizeof *defragger);
    if (defragger) {
        defragger->fs = fs;
        lock_init(&defragger->lock, LOCK_DEFRAGGER);
    }
    return defragger;
}

void defragger_free(struct defragger *defragger)
{
    if (defragger)
        service_stop(&defragger->service);
    free(defragger);
}

uint64_t defragger_moved_bytes(const struct defragger *defragger)
{
    return defragger->moved_bytes;
}

/* With the lock held. A file that is new to the list takes the place of the least read. */
static void remember(struct defragger *defragger, struct read_file read)
{
    struct read_file *least = defragger->files;

    for (struct read_file *file = least; file < defragger->files + MOST_READ_FILES; file++) {
        if (file->id == read.id) {
            *file = (struct read_file){read.id, MIN(file->start, read.start),
                                       MAX(file->end, read.end), file->bytes + read.bytes};
            return;
        }
        if (file->bytes < least->bytes)
            least = file;
    }
    *least = read;
}

void defragger_note_read(struct defragger *defragger, const struct inode *file, uint64_t offset,
                         uint64_t length)
{
    if (file->mapped < LEAST_READ || !length)
        return;
    lock_take(&defragger->lock);
    remember(defragger, (struct read_file){file->id, offset, offset + length, length});
    lock_release(&defragger->lock);
}

static bool was_read_enough(const struct read_file *file)
{
    return file->bytes >= MAX(LEAST_READ, (file->end - file->start) / LEAST_SHARE);
}

/* Takes the most read file off the list. Its id is 0 if there is none. */
static struct read_file take_file(struct defragger *defragger)
{
    struct read_file *best = NULL, taken = {0};

    lock_take(&defragger->lock);
    for (struct read_file *file = defragger->files; file < defragger->files + MOST_READ_FILES;
         file++)
        if (was_read_enough(file) && (!best || file->bytes > best->bytes))
            best = file;
    if (best) {
        taken = *best;
        *best = (struct read_file){0};
    }
    lock_release(&defragger->lock);
    return taken;
}

/* A new stripe may go on any active node, so all of them must be. */
static bool are_disks_awake(struct defragger *defragger, uint64_t now)
{
    struct roster *roster = pool_roster(defragger->fs->pool);
    bool awake = true;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct activity *last = &defragger->nodes[i];
        uint64_t requests = node_health(roster, i).requests;
        if (requests != last->requests)
            *last = (struct activity){requests, now};

        struct node_state node = roster_node(roster, i);
        if (node.role == ROLE_ACTIVE && node.rotating && now > last->time + AWAKE)
            awake = false;
    }
    return awake;
}

/* Rewriting would give a degraded pool more to repair, and a full one more to clean. */
static bool can_spare_the_work(struct fs *fs)
{
    struct space space = space_for(fs->stripes, stripes_default_codec(fs->stripes));
    struct node_set absent = roster_absent(pool_roster(fs->pool));

    return space.free_stripes > space.reserve && bitset_count(absent.bits, MAX_NODES) == 0 &&
           !pool_is_suspended(fs->pool);
}

static bool may_go_on(void *context, uint64_t done, uint64_t total)
{
    struct defragger *defragger = context;

    (void)done;
    (void)total;
    defragger->moved_bytes = defragger->report.moved_bytes;
    return !defragger->service.stopping && defragger->moved_bytes < defragger->allowed_bytes &&
           stripes_last_use(defragger->fs->stripes) == defragger->last_use &&
           can_spare_the_work(defragger->fs);
}

/* One that fails is forgotten until it is read again. One that is cut short gets another turn. */
static void put_in_order(struct defragger *defragger, struct read_file file)
{
    struct fs *fs = defragger->fs;
    struct progress progress = {may_go_on, defragger};
    struct rewrite rewrite = {.fs = fs, .report = &defragger->report, .progress = &progress};
    struct tolerance tolerance = roster_is_rotating(pool_roster(fs->pool)) ? ON_DISKS : ON_FLASH;

    if (rewrite_defragment(&rewrite, file.id, file.start, file.end, tolerance) != -EINTR)
        return;
    lock_take(&defragger->lock);
    remember(defragger, file);
    lock_release(&defragger->lock);
}

void defragger_round(struct defragger *defragger, uint64_t now)
{
    defragger->last_use = stripes_last_use(defragger->fs->stripes);
    if (!are_disks_awake(defragger, now) || now < defragger->last_use + IDLE)
        return;

    if (now >= defragger->period_end) {
        defragger->period_end = now + BUDGET_PERIOD;
        defragger->allowed_bytes = defragger->moved_bytes + BUDGET;
    }
    for (struct read_file file; may_go_on(defragger, 0, 0) && (file = take_file(defragger)).id;)
        put_in_order(defragger, file);
}

static uint64_t run_round(void *context)
{
    defragger_round(context, clock_now());
    return SECOND;
}

int defragger_start(struct defragger *defragger)
{
    return service_start(&defragger->service, "mendfs-defrag", run_round, defragger);
}
