#include "backend/pool/internal.h"

uint64_t options_deadline(const struct pool_options *options)
{
    return options->deadline ? options->deadline : DEFAULT_DEADLINE;
}

struct pool *pool_new(const struct pool_options *options, const struct label *label,
                      const struct key *master)
{
    struct pool *pool = calloc(1, sizeof *pool);
    if (!pool)
        return NULL;

    pool->options = *options;
    pool->options.unlocker = NULL;
    pool->options.master = NULL;
    pool->roster = roster_new(&(struct roster_terms){
        *label, options_deadline(options), !options->read_only, options->listener, master});
    pool->needs_checkpoint = true;
    lock_init(&pool->commit_lock, LOCK_COMMIT);
    lock_init(&pool->assess_lock, LOCK_ASSESS);
    lock_init(&pool->hook_lock, LOCK_HOOK);
    lock_init(&pool->paths_lock, LOCK_PATHS);
    if (!pool->roster) {
        free(pool);
        return NULL;
    }
    return pool;
}

int pool_open_catalog(struct pool *pool)
{
    int result = catalog_open(pool->pages, &pool->catalog);
    if (result < 0)
        return result;

    pool->stripes = stripes_new(pool->roster, pool->pages, pool->catalog);
    return pool->stripes ? 0 : -ENOMEM;
}

int pool_open_data_path(struct pool *pool)
{
    pool->writer = writer_new(pool->stripes);
    pool->reader = reader_new(pool->stripes);
    if (!pool->writer || !pool->reader)
        return -ENOMEM;

    int result = writer_recover(pool->writer, pages_tails(pool->pages));
    pages_forget_tails(pool->pages);
    return result;
}

int pool_start(struct pool *pool)
{
    rejoin_note_devices(pool);
    int result = service_start(&pool->monitor, "mendfs-watch", watch_round, pool);
    if (result == 0)
        result = service_start(&pool->stall_watch, "mendfs-stall", stall_round, pool);
    if (result == 0)
        result = service_start(&pool->rejoiner, "mendfs-rejoin", rejoin_round, pool);
    if (result == 0 && roster_is_writable(pool->roster))
        result = service_start(&pool->committer, "mendfs-commit", commit_round, pool);
    return result;
}

static void stop_services(struct pool *pool)
{
    service_stop(&pool->rejoiner);
    service_stop(&pool->monitor);
    service_stop(&pool->committer);
}

void pool_abandon(struct pool *pool)
{
    if (!pool)
        return;
    service_stop(&pool->stall_watch);
    stop_services(pool);
    rejoin_destroy(pool);
    reader_free(pool->reader);
    writer_free(pool->writer);
    stripes_free(pool->stripes);
    catalog_close(pool->catalog);
    pages_close(pool->pages);
    roster_free(pool->roster);
    free(pool);
}

int pool_close(struct pool *pool)
{
    int result = 0;

    stop_services(pool);
    if (roster_is_writable(pool->roster)) {
        nodes_check(pool->roster, IMPATIENT);
        lock_take(&pool->commit_lock);
        result = commit_checkpoint(pool, true);
        lock_release(&pool->commit_lock);
        if (result == 0)
            stripes_release_retired(pool->stripes, pool->durable);
    }
    pool_abandon(pool);
    return result;
}

struct roster *pool_roster(struct pool *pool)
{
    return pool->roster;
}

struct pages *pool_pages(struct pool *pool)
{
    return pool->pages;
}

struct catalog *pool_catalog(struct pool *pool)
{
    return pool->catalog;
}

struct stripes *pool_stripes(struct pool *pool)
{
    return pool->stripes;
}

struct writer *pool_writer(struct pool *pool)
{
    return pool->writer;
}

struct reader *pool_reader(struct pool *pool)
{
    return pool->reader;
}

bool pool_lost_commits(const struct pool *pool)
{
    return pool->lost_commits;
}

void pool_set_hook(struct pool *pool, void (*hook)(void *), void *context)
{
    lock_take(&pool->hook_lock);
    pool->hook = hook;
    pool->hook_context = context;
    lock_release(&pool->hook_lock);
}

void pool_call_hook(struct pool *pool)
{
    lock_take(&pool->hook_lock);
    if (pool->hook)
        pool->hook(pool->hook_context);
    lock_release(&pool->hook_lock);
}
