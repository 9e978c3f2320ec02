/* Pages of the catalog that are not in memory are read without its lock (invariant 12). */
#include <stdio.h>

#include "backend/pool/redundancy.h"
#include "tests/unit/fs/fixture.h"

#define FILES 3000 /* in the root. Their inodes and names fill several clusters */
#define FIRST_FILE 1000
#define SMALL_CACHE (160 * KIB) /* ten pages for SQLite, and no cluster */

/* A pool that was just mounted, on disks whose reads can be held or delayed. */
struct site {
    struct rack *rack;
    struct fs *fs;
    struct catalog *catalog;
    atomic_bool holding;
    atomic_uint held;
    atomic_uint_least64_t delay;
};

static int observe(void *context, unsigned bay, const struct store_request *request)
{
    struct site *site = context;

    (void)bay;
    if (request->kind != IO_READ)
        return 0;
    site->held += site->holding;
    while (site->holding)
        clock_sleep(MILLISECOND);
    if (site->delay)
        clock_sleep(site->delay);
    return 0;
}

static const char *name_of(unsigned i, char name[32])
{
    snprintf(name, 32, "file-%u", i);
    return name;
}

static void mount_site(struct site *site)
{
    site->fs = open_defaults(site->rack);
    site->catalog = pool_catalog(fs_pool(site->fs));
}

/* File i is called name_of(i), and is the inode FIRST_FILE + i. */
static void set_up(struct site *site)
{
    char name[32];

    *site = (struct site){.rack = rig_create("rs:2+1", 3, 2 * SMALL_DISK)};
    rack_observe(site->rack, observe, site);
    mount_site(site);
    must(catalog_begin(site->catalog));
    catalog_set(site->catalog, COUNTER_NEXT_INODE, FIRST_FILE - 1);
    must(catalog_end(site->catalog, 0));
    for (unsigned i = 0; i < FILES; i++)
        make_file(site->fs, ROOT_INODE, name_of(i, name), i % 100 ? 0 : 5000);
    must(fs_close(site->fs));
    mount_site(site);
}

static void tear_down(struct site *site)
{
    site->delay = 0;
    must(fs_close(site->fs));
    expect_clean(site->rack);
    rack_free(site->rack);
}

static struct cold_reads cold_reads(const struct site *site)
{
    return pages_cold_reads(pool_pages(fs_pool(site->fs)));
}

static void look_up(struct site *site, unsigned i)
{
    struct inode inode;
    char name[32];

    must(fs_lookup(site->fs, ROOT_INODE, name_of(i, name), &inode));
    expect(inode.id == FIRST_FILE + i, "%s is the inode %ju", name, (uintmax_t)inode.id);
}

static void *get_cold_inode(void *context)
{
    struct site *site = context;
    struct inode inode;

    must(fs_getattr(site->fs, FIRST_FILE + FILES / 2, &inode));
    return NULL;
}

/* Returns once that thread waits for the disks. */
static pthread_t start_held_read(struct site *site)
{
    pthread_t thread;

    site->holding = true;
    expect(pthread_create(&thread, NULL, get_cold_inode, site) == 0, "no thread");
    while (!site->held)
        clock_sleep(MILLISECOND);
    return thread;
}

static void warm_operations_pass_a_read_that_is_held(uint64_t seed)
{
    struct inode inode = {.mode = 0600};
    struct site site;

    (void)seed;
    set_up(&site);
    must(catalog_limit_cache(site.catalog, SMALL_CACHE));
    look_up(&site, 0);
    must(fs_setattr(site.fs, FIRST_FILE, SET_MODE, &inode));

    pthread_t thread = start_held_read(&site);
    expect(catalog_lock_until(site.catalog, clock_now() + 5 * SECOND), "the reader has the lock");
    catalog_unlock(site.catalog);
    inode.mode = 0640;
    must(fs_setattr(site.fs, FIRST_FILE, SET_MODE, &inode));
    look_up(&site, 0);
    expect(pthread_tryjoin_np(thread, NULL) == EBUSY, "the read was not held");

    site.holding = false;
    pthread_join(thread, NULL);
    tear_down(&site);
}

static void those_who_miss_one_page_share_its_read(uint64_t seed)
{
    struct inode inode;
    struct site site;

    (void)seed;
    set_up(&site);
    must(catalog_limit_cache(site.catalog, SMALL_CACHE));
    look_up(&site, 0);
    pthread_t thread = start_held_read(&site);
    uint64_t loads = cold_reads(&site).unlocked;

    int result = CATALOG_LOCKED_UNTIL(site.catalog, clock_now() + 10 * MILLISECOND,
                                      inode_get(site.catalog, FIRST_FILE + FILES / 2, &inode));
    expect(result == -ETIMEDOUT, "a step that must wait gives %d", result);
    expect(cold_reads(&site).unlocked == loads, "the page is read twice");

    site.holding = false;
    pthread_join(thread, NULL);
    tear_down(&site);
}

static void a_deadline_holds_while_the_disks_hang(uint64_t seed)
{
    struct site site;

    (void)seed;
    set_up(&site);
    must(catalog_limit_cache(site.catalog, 0));
    site.holding = true;
    expect(!pool_redundancy(fs_pool(site.fs), clock_now() + 10 * MILLISECOND).complete,
           "the pool is called whole, unseen");
    while (!site.held)
        clock_sleep(MILLISECOND);
    expect(roster_absent(pool_roster(fs_pool(site.fs))).bits[0] == 0, "it has waited for a node");

    site.holding = false;
    expect(pool_redundancy(fs_pool(site.fs), NEVER).complete, "the pool is not whole");
    must(catalog_limit_cache(site.catalog, 0));
    site.holding = true;
    expect(pool_redundancy(fs_pool(site.fs), clock_now() + 10 * MILLISECOND).complete,
           "a slow page has made the pool degraded");
    site.holding = false;
    tear_down(&site);
}

/* Runs a step until it has missed the page with this inode, which is then yet to be read. */
static void miss_inode(struct site *site, struct attempt *attempt, uint64_t id)
{
    struct inode inode;

    *attempt = (struct attempt){.deadline = NEVER};
    catalog_enter(site->catalog, attempt);
    expect(inode_get(site->catalog, id, &inode) == MISSED, "the page is in memory");
    expect(!catalog_leave(site->catalog, attempt), "the step is over");
}

static uint32_t finish_getting_owner(struct site *site, struct attempt *attempt, uint64_t id)
{
    struct inode inode;
    int result;

    do {
        catalog_enter(site->catalog, attempt);
        result = inode_get(site->catalog, id, &inode);
    } while (!catalog_leave(site->catalog, attempt));
    must(result);
    return inode.uid;
}

/* Waits for its pages under the lock, and so does not share the read that is outstanding. */
static void set_owner_and_forget(struct site *site, uint64_t id, unsigned uid)
{
    char sql[80];

    snprintf(sql, sizeof sql, "UPDATE inode SET uid = %u WHERE id = %ju", uid, (uintmax_t)id);
    run_sql(site->fs, sql);
    run_sql(site->fs, "PRAGMA shrink_memory");
}

static void *checkpoint(void *context)
{
    must(pool_checkpoint(fs_pool(((struct site *)context)->fs)));
    return NULL;
}

static void a_page_that_changes_while_it_is_read_is_not_stale(uint64_t seed)
{
    uint64_t id = FIRST_FILE + FILES / 2;
    struct attempt attempt;
    struct site site;

    (void)seed;
    set_up(&site);
    must(catalog_limit_cache(site.catalog, SMALL_CACHE));
    for (unsigned checkpoints = 0; checkpoints < 3; checkpoints++) {
        pthread_t second = 0;

        /* SQLite keeps the top of the table, so that the next miss is of the inode's own page. */
        checkpoint(&site);
        run_sql(site.fs, "PRAGMA shrink_memory");
        must(fs_getattr(site.fs, id + 200, &(struct inode){0}));
        miss_inode(&site, &attempt, id);

        set_owner_and_forget(&site, id, 100 + checkpoints);
        if (checkpoints > 0)
            checkpoint(&site);

        /* This one wants the home that is about to be read, and is given time to take it. */
        if (checkpoints > 1) {
            set_owner_and_forget(&site, id, 1);
            set_owner_and_forget(&site, id, 100 + checkpoints);
            expect(pthread_create(&second, NULL, checkpoint, &site) == 0, "no thread");
            clock_sleep(50 * MILLISECOND);
        }
        expect(finish_getting_owner(&site, &attempt, id) == 100 + checkpoints,
               "an old page is read after %u checkpoints", checkpoints);
        if (checkpoints > 1)
            pthread_join(second, NULL);
        expect(!pages_take_alarm(pool_pages(fs_pool(site.fs))), "a good copy is blamed");
    }
    tear_down(&site);
}

static bool count_name(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    unsigned *visits = context;

    (void)cookie;
    if (*name == '.') {
        visits[FILES]++;
        return true;
    }
    expect(S_ISREG(inode->mode), "%s is listed without its inode", name);
    visits[inode->id - FIRST_FILE]++;
    return true;
}

static void a_step_that_runs_again_has_its_effect_once(uint64_t seed)
{
    unsigned *visits = zeroed(FILES + 1, sizeof *visits);
    struct listing listing = {.visit = count_name, .context = visits, .hold = true};
    struct creation creation = {.mode = S_IFREG | 0644};
    number_list held = {0};
    struct inode inode;
    struct site site;

    (void)seed;
    set_up(&site);
    must(catalog_limit_cache(site.catalog, SMALL_CACHE));
    must(fs_make(site.fs, ROOT_INODE, "new", &creation, &inode));
    expect(inode.id == FIRST_FILE + FILES, "the next inode is %ju", (uintmax_t)inode.id);
    must(fs_unlink(site.fs, ROOT_INODE, "new", false));
    fs_forget(site.fs, inode.id, 1);

    /* With disks that are quicker than the processor, the listing would rather wait for them. */
    site.delay = 2 * MILLISECOND;
    must(fs_readdir(site.fs, ROOT_INODE, 0, &listing));
    site.delay = 0;
    expect(cold_reads(&site).unlocked > 20, "the cache is too large for this test");
    expect(visits[FILES] == 2, "the dots are visited %u times", visits[FILES]);
    for (unsigned i = 0; i < FILES; i++) {
        expect(visits[i] == 1, "file %u is visited %u times", i, visits[i]);
        fs_forget(site.fs, FIRST_FILE + i, 1);
    }
    must(fs_list_held(site.fs, &held));
    expect(held.count == 0, "%zu inodes are still held", held.count);
    free(visits);
    tear_down(&site);
}

static void a_step_ends_however_many_pages_it_misses(uint64_t seed)
{
    static const char SUM[] = "SELECT sum(length(hex(bytes))) FROM target";
    struct site site;
    int64_t sum = 0;

    (void)seed;
    set_up(&site);
    run_sql(site.fs, COUNT_UP(400) "INSERT INTO target SELECT i, zeroblob(3000) FROM n");
    checkpoint(&site);
    must(catalog_limit_cache(site.catalog, 0));

    must(CATALOG_LOCKED(site.catalog, catalog_get(site.catalog, SUM, NO_ARGS, &sum)));
    expect(sum == 400 * 6000, "the sum is %jd", (intmax_t)sum);
    expect(cold_reads(&site).unlocked < 400, "the step is redone for every page");
    run_sql(site.fs, "DELETE FROM target");
    tear_down(&site);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(warm_operations_pass_a_read_that_is_held),
        TEST(those_who_miss_one_page_share_its_read),
        TEST(a_deadline_holds_while_the_disks_hang),
        TEST(a_page_that_changes_while_it_is_read_is_not_stale),
        TEST(a_step_that_runs_again_has_its_effect_once),
        TEST(a_step_ends_however_many_pages_it_misses),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
