/*
 * Invariant 13. Pools are filled, littered and deprived of nodes at random. From each state that
 * this reaches, a copy of the pool is taken down each way out: deleting, adding and replacing.
 */
#include <stdio.h>

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "fs/policy.h"
#include "tests/model/chores.h"
#include "tests/model/hoard.h"

#define DEED(name) (1U << DEED_##name)
#define MAKING_DATA (DEED(LARGE_FILE) | DEED(SMALL_FILE))
#define MAKING_NAMES (DEED(EMPTY_FILE) | DEED(DIRECTORY) | DEED(SYMLINK) | DEED(LINK))
#define LITTERING (DEED(OVERWRITE) | DEED(PUNCH) | DEED(TRUNCATE) | DEED(DELETE))
#define SWELLING (DEED(RENAME) | DEED(SETATTR) | DEED(PUNCH))

/* In stripes: what rounding on each node, and the model's own directories, may cost. */
#define SLACK 2

struct shape {
    const char *code, *other_code;
    unsigned disks;
    unsigned large_disks; /* of twice the size, in the first bays */
};

static const struct shape SHAPES[] = {
    {"rs:2+1", NULL, 4, 0}, {"rs:4+2", NULL, 7, 0},     {"rs:2+1", NULL, 3, 0},
    {"rs:2+1", NULL, 5, 1}, {"rs:2+1", "rs:1+1", 4, 0}, {"rs:2+2", NULL, 5, 0},
    {"rs:1+1", NULL, 3, 0}, {"clay:4+2", NULL, 6, 0},
};

/* A pool, and what is known about its disks. */
struct site {
    const struct shape *shape;
    const struct hoard *hoard;
    struct dice *dice;
    struct rack *rack;
    struct fs *fs;
    bool background;
    uint64_t sizes[RACK_BAYS]; /* 0 where there is no node, or a spare */
    uint32_t lost;             /* a bit for each bay whose node is absent */
};

static struct roster *roster_of(const struct site *site)
{
    return pool_roster(fs_pool(site->fs));
}

static const struct codec *codec_of(const struct site *site)
{
    return stripes_default_codec(pool_stripes(fs_pool(site->fs)));
}

static struct statvfs df(struct fs *fs)
{
    struct statvfs space;

    fs_statfs(fs, &space);
    return space;
}

static struct fs *create(struct rack *rack, const char *code, const uint64_t *sizes)
{
    struct node_spec nodes[RACK_BAYS] = {0};
    struct pool_spec spec = {.nodes = nodes, .code = code};
    struct fs_options options = rig_options();
    struct error error;
    struct fs *fs;

    for (unsigned bay = 0; bay < RACK_BAYS; bay++) {
        if (sizes[bay]) {
            disk_insert(rack, bay, sizes[bay]);
            nodes[spec.count++].path = rack_path(rack, bay);
        }
    }
    expect(fs_create(&spec, &options, &fs, NULL, &error) == 0, "create: %s", error.text);
    return fs;
}

static void open_site(struct site *site)
{
    struct fs_options options = rig_options();

    options.pool.degraded = options.pool.unbar = true;
    site->fs = rig_open(site->rack, &options);
    if (site->background)
        must(fs_start(site->fs));
}

static void count_slot(void *count, struct place place)
{
    (void)place;
    ++*(uint64_t *)count;
}

static uint64_t catalog_slots(struct fs *fs)
{
    uint64_t count = 0;

    pages_visit_slots(pool_pages(fs_pool(fs)), count_slot, &count);
    return count;
}

/* The size of a new pool on the same disks but those in `without`. 0 if they are too few. */
static uint64_t new_size(const struct site *site, uint32_t without, uint64_t *its_catalog_slots)
{
    uint64_t sizes[RACK_BAYS];
    unsigned disks = 0;

    for (unsigned bay = 0; bay < RACK_BAYS; bay++) {
        sizes[bay] = without >> bay & 1 ? 0 : site->sizes[bay];
        disks += sizes[bay] > 0;
    }
    if (disks < codec_of(site)->shape->columns)
        return 0;

    struct rack *rack = rack_new();
    struct fs *fs = create(rack, site->shape->code, sizes);
    uint64_t size = df(fs).f_blocks * BLOCK_BYTES;
    *its_catalog_slots = catalog_slots(fs);
    fs_abandon(fs);
    rack_free(rack);
    return size;
}

/* That, less what the catalog has taken since. A large disk's slots may be of no use to stripes. */
static uint64_t due_size(const struct site *site, uint32_t without)
{
    const struct codec *codec = codec_of(site);
    uint64_t at_first = 0, size = new_size(site, without, &at_first);
    uint64_t stripes = divide_up(excess(catalog_slots(site->fs), at_first),
                                 codec->shape->columns - site->shape->large_disks);

    return excess(size, (stripes + SLACK) * codec->capacity);
}

static void expect_size(const struct site *site, uint64_t least)
{
    uint64_t size = df(site->fs).f_blocks * BLOCK_BYTES;

    expect(size >= least, "the pool has %ju KiB, and should have %ju", (uintmax_t)(size / KIB),
           (uintmax_t)(least / KIB));
}

static void expect_stillness(const struct site *site)
{
    struct roster *roster = roster_of(site);
    uint64_t used[MAX_NODES] = {0};

    must(fs_sync(site->fs, true));
    must(pool_checkpoint(fs_pool(site->fs)));
    chore_repair(site->fs);
    for (unsigned i = 0; i < roster_count(roster); i++)
        used[i] = slots_used(roster, i);
    chore_repair(site->fs);
    for (unsigned i = 0; i < roster_count(roster); i++)
        expect(used[i] == slots_used(roster, i), "the balancer does not come to rest");
}

/* Mishaps and chores. */

static void repair(struct site *site)
{
    bool fits =
        !site->shape->other_code &&
        (df(site->fs).f_blocks - df(site->fs).f_bavail) * BLOCK_BYTES < due_size(site, site->lost);

    must(repairer_finish(fs_repairer(site->fs), true, NULL));
    expect(!fits || pool_redundancy(fs_pool(site->fs), NEVER).complete,
           "the files fit on the other nodes, but the pool stays degraded");
}

static void lose_node(struct site *site)
{
    if (__builtin_popcount(site->lost) == (int)codec_of(site)->shape->tolerates)
        return;

    /* What the last node to return has missed must be made good first. */
    must(repairer_finish(fs_repairer(site->fs), false, NULL));
    must(fs_sync(site->fs, false));
    if (pool_redundancy(fs_pool(site->fs), NEVER).tolerates == 0)
        return;

    unsigned bay = chore_pick_disk(site->rack, 0, site->dice);
    disk_pull(site->rack, bay, site->dice);
    nodes_check(roster_of(site), PATIENT);
    site->lost |= 1U << bay;
    if (one_in(site->dice, 2))
        repair(site);
}

static void bring_back(struct site *site)
{
    for (; site->lost; site->lost &= site->lost - 1)
        chore_bring_back(site->fs, site->rack, __builtin_ctz(site->lost));
}

static unsigned insert_disk(struct site *site, uint64_t size)
{
    unsigned bay = chore_insert_disk(site->rack, site->lost);

    disk_insert(site->rack, bay, site->sizes[bay] = size);
    return bay;
}

/* Returns once the old disks are out, and the pool is whole. */
static void replace(struct site *site, uint32_t bays)
{
    for (uint32_t left = bays; left; left &= left - 1) {
        unsigned bay = __builtin_ctz(left);
        chore_replace(site->fs, site->rack, bay, insert_disk(site, site->sizes[bay]));
    }
    chore_repair(site->fs);
    site->lost &= ~bays;
    for (; bays; bays &= bays - 1) {
        disk_set(site->rack, __builtin_ctz(bays), DISK_ABSENT);
        site->sizes[__builtin_ctz(bays)] = 0;
    }
}

static void replace_some(struct site *site)
{
    replace(site, site->lost ? site->lost : 1U << chore_pick_disk(site->rack, 0, site->dice));
}

static void add(struct site *site)
{
    struct node_spec spec = {.path = rack_path(site->rack, insert_disk(site, SMALL_DISK))};
    struct error error;

    expect(members_add(fs_pool(site->fs), &spec, false, &(struct handover_options){0}, &error) >= 0,
           "add: %s", error.text);
}

static void call_on_spare(struct site *site)
{
    unsigned bay = site->lost ? __builtin_ctz(site->lost) : 0;
    if (site->lost != 1U << bay || site->sizes[bay] != SMALL_DISK)
        return;

    unsigned spare = chore_insert_disk(site->rack, site->lost);
    struct node_spec spec = {.path = rack_path(site->rack, spare)};
    must(members_add(fs_pool(site->fs), &spec, true, &(struct handover_options){0}, NULL));
    chore_repair(site->fs);
    site->sizes[spare] = SMALL_DISK;
    site->sizes[bay] = site->lost = 0;
}

/* A removal may be refused. One that is accepted must come to its end. */
static void remove_or_add(struct site *site)
{
    if (roster_active_nodes(roster_of(site), NULL) < site->shape->disks + one_in(site->dice, 2)) {
        add(site);
        return;
    }
    unsigned bay = site->lost ? (unsigned)__builtin_ctz(site->lost)
                              : chore_pick_disk(site->rack, 0, site->dice);
    struct error error;
    if (site->lost & ~(1U << bay))
        return;

    int result =
        members_remove(fs_pool(site->fs), chore_node_in(site->fs, site->rack, bay), &error);
    expect(result == 0 || result == -ENOSPC, "remove: %s", error.text);
    if (result < 0)
        return;
    chore_repair(site->fs);
    disk_set(site->rack, bay, DISK_ABSENT);
    site->sizes[bay] = site->lost = 0;
}

static void remount(struct site *site)
{
    if (one_in(site->dice, 2)) {
        must(fs_close(site->fs));
    } else {
        must(fs_sync(site->fs, false));
        fs_abandon(site->fs);
        rack_lose_power(site->rack, site->dice);
    }
    open_site(site);
}

/* The ways out. Each ends with all of the nodes there. */

/* What df shows may go to the catalog on the way, but no write may fail while it shows room. */
static void expect_room_is_real(struct site *site)
{
    static uint8_t bytes[64 * KIB];
    struct dice dice = {1};
    struct inode file;

    ssize_t result =
        fs_make(site->fs, ROOT_INODE, "proof", &(struct creation){.mode = S_IFREG}, &file);
    if (result == 0)
        fs_forget(site->fs, file.id, 1);
    if (result == 0 && rig_variant() & RIG_COMPRESSED)
        result = compression_set(site->fs, file.id, DEFAULT_LEVEL);
    for (uint64_t offset = 0; result >= 0; offset += sizeof bytes) {
        roll_bytes(&dice, bytes, sizeof bytes, false);
        result = fs_write(site->fs, file.id, offset, sizeof bytes, bytes, 0);
    }

    uint64_t left = df(site->fs).f_bavail * BLOCK_BYTES;
    expect(result == -ENOSPC && left < sizeof bytes, "%s, with %ju KiB available",
           strerror(-result), (uintmax_t)(left / KIB));
}

static void leave_by_deleting(struct site *site)
{
    uint64_t slots;

    hoard_delete_half(site->hoard, site->fs, true);
    expect_room_is_real(site);
    int result = fs_unlink(site->fs, ROOT_INODE, "proof", false);
    expect(result == 0 || result == -ENOENT, "unlink: %s", strerror(-result));

    hoard_delete_half(site->hoard, site->fs, false);
    must(fs_sync(site->fs, true));
    bring_back(site);
    chore_repair(site->fs);

    /* The catalog gives its slots back when they are wanted. */
    expect_room_is_real(site);
    expect_stillness(site);
    expect_size(site, new_size(site, 0, &slots) - (uint64_t)SLACK * codec_of(site)->capacity);
}

static void expect_all_is_well(struct site *site)
{
    chore_repair(site->fs);
    expect_stillness(site);
    if (!site->shape->other_code)
        expect_size(site, due_size(site, 0));
    expect_room_is_real(site);
    hoard_check(site->hoard, site->fs);
}

static void leave_by_adding(struct site *site)
{
    add(site);
    repair(site);
    bring_back(site);
    expect_all_is_well(site);
}

static void leave_by_replacing(struct site *site)
{
    replace_some(site);
    expect_all_is_well(site);
}

struct step {
    const char *name;
    void (*take)(struct site *site);
};

static void try_ways_out(const struct site *site, const char *state)
{
    static const struct step WAYS[] = {{"deleting", leave_by_deleting},
                                       {"adding", leave_by_adding},
                                       {"replacing", leave_by_replacing}};

    must(fs_sync(site->fs, false));
    for (const struct step *way = WAYS; way < WAYS + LENGTH(WAYS); way++) {
        struct site copy = *site;
        struct error error;

        note_progress("%s, and then %s", state, way->name);
        copy.rack = rack_copy(site->rack);
        copy.background = false;
        open_site(&copy);
        way->take(&copy);
        must(fs_close(copy.fs));
        if (one_in(site->dice, 8))
            expect(rig_fsck(copy.rack, 0, &error) == 0, "%s", error.text);
        rack_free(copy.rack);
    }
}

/* Does some of the deeds, `count` times or until the pool has refused a good many. */
static void keep_doing(struct site *site, struct hoard *hoard, uint32_t deeds, uint64_t count)
{
    for (unsigned refusals = 0; count && refusals < 50;) {
        enum deed deed = roll_below(site->dice, DEEDS);
        if (!(deeds >> deed & 1))
            continue;
        refusals += hoard_do(hoard, site->fs, deed, site->dice) < 0;
        if (--count % 500 == 0)
            must(fs_sync(site->fs, false));
    }
}

/* Returns what it did. */
static const char *use(struct site *site, struct hoard *hoard, bool must_fill)
{
    switch (roll_below(site->dice, must_fill ? 2 : 5)) {
    case 0:
        keep_doing(site, hoard, MAKING_DATA, UINT64_MAX);
        keep_doing(site, hoard, MAKING_NAMES | DEED(XATTR), UINT64_MAX);
        return "filled with data";
    case 1:
        keep_doing(site, hoard, MAKING_DATA | MAKING_NAMES | DEED(XATTR), UINT64_MAX);
        keep_doing(site, hoard, SWELLING, 3 * hoard->all.count);
        return "filled with metadata";
    case 2:
        keep_doing(site, hoard, DEED(PUNCH) | DEED(DELETE), hoard->all.count / 2);
        return "thinned";
    case 3:
        keep_doing(site, hoard, LITTERING | MAKING_DATA, hoard->all.count);
        return "littered";
    default:
        keep_doing(site, hoard, DEED(OVERWRITE) | SWELLING, 2 * hoard->all.count);
        return "overwritten";
    }
}

static void wander(const struct shape *shape, uint64_t seed, unsigned turns)
{
    static const struct step MISHAPS[] = {{"a loss", lose_node},
                                          {"a loss", lose_node},
                                          {"a loss", lose_node},
                                          {"a repair", repair},
                                          {"a return", bring_back},
                                          {"a replacement", replace_some},
                                          {"a spare", call_on_spare},
                                          {"a change of width", remove_or_add},
                                          {"a change of width", remove_or_add},
                                          {"a remount", remount}};
    struct dice dice = {seed};
    struct site site = {.shape = shape, .dice = &dice, .rack = rack_new()};
    const char *variant = rig_vary(seed + seed / LENGTH(SHAPES));

    for (unsigned bay = 0; bay < shape->disks; bay++)
        site.sizes[bay] = bay < shape->large_disks ? 2 * SMALL_DISK : SMALL_DISK;
    site.fs = create(site.rack, shape->code, site.sizes);
    struct hoard hoard = hoard_new(site.fs, shape->other_code);
    site.hoard = &hoard;
    site.background = one_in(&dice, 3);
    remount(&site);

    for (unsigned turn = 0; turn < turns; turn++) {
        const struct step *mishap = &MISHAPS[roll_below(&dice, LENGTH(MISHAPS))];
        char state[160];

        note_progress("walk %ju, turn %u", (uintmax_t)seed, turn);
        const char *used = use(&site, &hoard, turn == 0);
        snprintf(state, sizeof state, "walk %ju on %s, %s, turn %u: %s, %s", (uintmax_t)seed,
                 shape->code, variant, turn, used, mishap->name);
        note_progress("%s", state);
        mishap->take(&site);
        try_ways_out(&site, state);
    }
    must(fs_close(site.fs));
    hoard_free(&hoard);
    rack_free(site.rack);
}

/* A walk that fails is taken again, first, with its number as the seed. */
static void every_state_has_a_way_out(uint64_t seed)
{
    uint64_t walks = effort(2, LENGTH(SHAPES), 400);
    unsigned turns = setting("MENDFS_TURNS", 6);

    for (uint64_t walk = seed; walk < seed + walks; walk++)
        wander(&SHAPES[walk % LENGTH(SHAPES)], walk, turns);
    printf("  %ju states, with three ways out of each\n", (uintmax_t)(walks * turns));
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"every_state_has_a_way_out", every_state_has_a_way_out},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
