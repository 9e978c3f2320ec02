/* Key slots on simulated disks: power cuts, nodes that come and go, and forged labels. */
#include <errno.h>
#include <stdio.h>

#include "backend/pool/keys.h"
#include "backend/pool/members.h"
#include "tests/unit/fs/fixture.h"

#define DISKS 3
#define FILE_BYTES 5000
#define RING_OFFSET 256

#define OLD TEST_KEY_PREFIX "old"
#define NEW TEST_KEY_PREFIX "new"
#define THIRD TEST_KEY_PREFIX "third"

static const uint64_t ENDS[] = {0, SMALL_DISK - LABEL_BYTES};
static const char *typed;
static uint64_t file;

static struct passphrase passphrase_of(const char *text)
{
    return (struct passphrase){strlen(text), (const uint8_t *)text};
}

static int type_once(const struct label *label, unsigned refusals, struct passphrase *out,
                     struct error *error)
{
    (void)label, (void)error;
    *out = passphrase_of(typed);
    return refusals ? -ENOKEY : 0;
}

static struct fs_options options_without_key(void)
{
    struct fs_options options = rig_options();
    options.pool.master = NULL;
    return options;
}

static int try_key(struct rack *rack, const char *text, struct fs_options options, struct fs **out)
{
    struct unlocker unlocker = {.ask = type_once, .insists = true};

    typed = text;
    options.pool.unlocker = &unlocker;
    int result = rig_try_open(rack, &options, out, NULL);
    key_free(unlocker.master);
    return result;
}

static struct fs *open_with(struct rack *rack, const char *text)
{
    struct fs *fs;
    must(try_key(rack, text, options_without_key(), &fs));
    return fs;
}

/* Writes nothing. */
static bool opens(struct rack *rack, const char *text)
{
    struct fs_options options = options_without_key();
    struct fs *fs;

    options.pool.read_only = true;
    int result = try_key(rack, text, options, &fs);
    if (result == -EKEYREJECTED)
        return false;
    must(result);
    expect_file(fs, file, FILE_BYTES);
    must(fs_close(fs));
    return true;
}

static struct rack *create(void)
{
    struct rack *rack = rack_new();
    struct node_spec nodes[DISKS] = {0};
    struct fs_options options = options_without_key();
    struct new_key key;
    struct fs *fs;

    for (unsigned bay = 0; bay < DISKS; bay++) {
        disk_insert(rack, bay, SMALL_DISK);
        nodes[bay].path = rack_path(rack, bay);
    }
    must(new_key_make(passphrase_of(OLD), &key, NULL));
    struct pool_spec spec = {.nodes = nodes, .count = DISKS, .code = "2+1", .key = &key};
    must(fs_create(&spec, &options, &fs, NULL, NULL));
    key_free(key.stretched);
    file = make_file(fs, ROOT_INODE, "file", FILE_BYTES);
    must(fs_close(fs));
    return rack;
}

static int add(struct fs *fs, const char *text)
{
    struct new_key key;

    must(new_key_make(passphrase_of(text), &key, NULL));
    int result = keys_add(fs_pool(fs), &key, NULL);
    key_free(key.stretched);
    return result;
}

static void change_key(struct fs *fs, const char *text)
{
    must(add(fs, text));
    must(keys_remove(fs_pool(fs), 0, NULL));
}

static struct label label_at(struct rack *rack, unsigned bay, unsigned end)
{
    uint8_t block[BLOCK_BYTES];
    struct label label;

    disk_read(rack, bay, ENDS[end], BLOCK_BYTES, block);
    must(label_decode(block, &label, NULL));
    return label;
}

static void expect_one_ring(struct rack *rack, struct fs *fs)
{
    struct keyring ring = roster_keyring(pool_roster(fs_pool(fs)));

    for (unsigned i = 0; i < 2 * RACK_BAYS; i++) {
        if (disk_condition(rack, i / 2) == DISK_ABSENT)
            continue;
        struct label label = label_at(rack, i / 2, i % 2);
        expect(keyring_equal(&label.keys, &ring), "end %u of disk %u has other keys", i % 2, i / 2);
    }
}

/* With a good checksum. A NULL ring also clears the feature bits. */
static void forge(struct rack *rack, unsigned bay, const struct keyring *ring)
{
    for (unsigned end = 0; end < LENGTH(ENDS); end++) {
        uint8_t block[BLOCK_BYTES];
        struct wire wire = wire_over(block + RING_OFFSET, BLOCK_BYTES - RING_OFFSET);

        disk_read(rack, bay, ENDS[end], BLOCK_BYTES, block);
        keyring_encode(ring ? ring : &(struct keyring){0}, &wire);
        if (!ring)
            store64(block + 24, 0);
        store64(block + 8, checksum(block + 16, BLOCK_BYTES - 16, 0));
        disk_write(rack, bay, ENDS[end], BLOCK_BYTES, block);
    }
}

enum phase {
    IDLE,
    ADDING,
    REMOVING,
};

struct cuts {
    struct rack *rack;
    _Atomic enum phase phase;
    struct rack *copies[256];
    enum phase phases[256];
    atomic_uint count;
};

static int note_cut(void *context, unsigned bay, const struct store_request *request)
{
    struct cuts *cuts = context;

    (void)bay;
    if (cuts->phase == IDLE || request->kind == IO_READ)
        return 0;
    expect(request->kind == IO_FLUSH || request->offset == ENDS[0] || request->offset == ENDS[1],
           "a change of keys writes at %ju", (uintmax_t)request->offset);
    unsigned index = cuts->count++;
    cuts->copies[index] = rack_copy(cuts->rack);
    cuts->phases[index] = cuts->phase;
    return 0;
}

static void survive_cut(struct rack *before, enum phase phase, struct dice *dice)
{
    struct rack *rack = rack_copy(before);
    const char *safe = phase == ADDING ? OLD : NEW, *other = phase == ADDING ? NEW : OLD;

    rack_lose_power(rack, dice);
    if (one_in(dice, 2))
        disk_set(rack, roll_below(dice, DISKS), DISK_ABSENT);
    bool other_opens = opens(rack, other);

    struct fs *fs = open_with(rack, safe);
    expect_one_ring(rack, fs);
    must(fs_close(fs));
    expect(opens(rack, other) == other_opens, "a mount has changed which keys work");
    rack_free(rack);
}

static void a_power_cut_leaves_a_key_that_works(uint64_t seed)
{
    struct cuts cuts = {.rack = create()};
    struct dice dice = {seed};

    rack_observe(cuts.rack, note_cut, &cuts);
    struct fs *fs = open_with(cuts.rack, OLD);
    cuts.phase = ADDING;
    must(add(fs, NEW));
    cuts.phase = REMOVING;
    must(keys_remove(fs_pool(fs), 0, NULL));
    cuts.phase = IDLE;
    fs_abandon(fs);

    expect(cuts.count >= 2 * DISKS * 4, "%u requests, not a write and a flush for each end",
           cuts.count);
    for (unsigned i = 0; i < cuts.count; i++) {
        note_progress("cut %u", i);
        for (uint64_t round = 0; round < effort(1, 3, 50); round++)
            survive_cut(cuts.copies[i], cuts.phases[i], &dice);
        rack_free(cuts.copies[i]);
    }
    rack_lose_power(cuts.rack, &dice);
    expect(opens(cuts.rack, NEW) && !opens(cuts.rack, OLD), "a finished change is not durable");
    rack_free(cuts.rack);
}

static void there_are_one_to_eight_slots(uint64_t seed)
{
    struct rack *rack = create();
    struct fs *fs = open_with(rack, OLD);

    (void)seed;
    expect(keys_remove(fs_pool(fs), 0, NULL) == -EPERM, "the last slot was removed");
    expect(keys_remove(fs_pool(fs), 1, NULL) == -ENOENT, "a vacant slot was removed");
    expect(keys_remove(fs_pool(fs), KEY_SLOTS, NULL) == -ENOENT, "there is a ninth slot");
    for (int slot = 1; slot < KEY_SLOTS; slot++)
        expect(add(fs, slot == KEY_SLOTS - 1 ? THIRD : NEW) == slot, "slot %d was not taken", slot);
    expect(add(fs, NEW) == -ENOSPC, "there is a ninth slot");
    must(fs_close(fs));
    expect(opens(rack, OLD) && opens(rack, NEW) && opens(rack, THIRD), "a slot does not open");
    rack_free(rack);
}

static void every_node_that_arrives_gets_the_current_slots(uint64_t seed)
{
    struct rack *rack = create();
    struct handover_options plain = {0};
    struct fs *fs = open_with(rack, OLD);

    (void)seed;
    for (unsigned bay = DISKS; bay < DISKS + 3; bay++)
        disk_insert(rack, bay, SMALL_DISK);
    must(members_add(fs_pool(fs), &(struct node_spec){rack_path(rack, 3), NULL}, true, &plain,
                     NULL));
    disk_set(rack, 0, DISK_ABSENT);
    change_key(fs, NEW);
    must(members_add(fs_pool(fs), &(struct node_spec){rack_path(rack, 4), NULL}, false, &plain,
                     NULL));
    must(members_replace(fs_pool(fs), &(struct replacement){1, {rack_path(rack, 5), NULL}}, 1,
                         &plain, NULL));
    disk_set(rack, 0, DISK_WORKING);
    must(members_online(fs_pool(fs), rack_path(rack, 0), false, NULL));
    expect_one_ring(rack, fs);
    must(fs_close(fs));
    rack_free(rack);
}

static void a_removed_key_that_an_absent_node_kept_is_refused_and_erased(uint64_t seed)
{
    struct rack *rack = create();

    (void)seed;
    disk_set(rack, 0, DISK_ABSENT);
    struct fs *fs = open_with(rack, OLD);
    change_key(fs, NEW);
    must(fs_close(fs));

    disk_set(rack, 0, DISK_WORKING);
    expect(!opens(rack, OLD), "the removed key works again");
    fs = open_with(rack, NEW);
    expect_one_ring(rack, fs);
    expect(roster_member(pool_roster(fs_pool(fs)), 0).faults[FAULT_CHECKSUM] == 0,
           "old keys count as a fault");
    must(fs_close(fs));
    rack_free(rack);
}

/* Only the first node has the change from OLD to NEW, and it is away. */
static void cut_a_change_short(struct rack *rack)
{
    struct fs *fs = open_with(rack, OLD);
    struct label before = label_at(rack, 0, 0);

    change_key(fs, NEW);
    fs_abandon(fs);
    forge(rack, 1, &before.keys);
    forge(rack, 2, &before.keys);
    disk_set(rack, 0, DISK_ABSENT);
}

static void a_later_change_beats_one_that_was_cut_short(uint64_t seed)
{
    struct rack *rack = create();

    (void)seed;
    cut_a_change_short(rack);
    struct fs *fs = open_with(rack, OLD);
    must(add(fs, THIRD));
    must(fs_close(fs));
    disk_set(rack, 0, DISK_WORKING);
    expect(opens(rack, THIRD) && opens(rack, OLD) && !opens(rack, NEW), "the wrong ring counts");
    rack_free(rack);
}

static void a_returning_node_brings_a_change_that_the_pool_missed(uint64_t seed)
{
    struct rack *rack = create();

    (void)seed;
    cut_a_change_short(rack);
    struct fs *fs = open_with(rack, OLD);
    disk_set(rack, 0, DISK_WORKING);
    must(members_online(fs_pool(fs), rack_path(rack, 0), false, NULL));
    expect_one_ring(rack, fs);
    must(fs_close(fs));
    expect(opens(rack, NEW) && !opens(rack, OLD), "the change was undone");
    rack_free(rack);
}

static void forged_and_stripped_rings_are_healed(uint64_t seed)
{
    struct rack *rack = create(), *other = create();
    struct fs *fs = open_with(rack, OLD);
    struct keyring forged = label_at(rack, 0, 0).keys;

    (void)seed;
    change_key(fs, NEW);
    must(fs_close(fs));

    /* A revoked slot, and one of another pool, under the highest revision that there is. */
    forged.revision = UINT64_MAX;
    forged.slots[1] = label_at(other, 0, 0).keys.slots[0];
    forge(rack, 0, &forged);
    forge(rack, 1, NULL);
    expect(!opens(rack, OLD), "a forged ring brings a key back");

    fs = open_with(rack, NEW);
    expect_one_ring(rack, fs);
    must(fs_close(fs));
    rack_free(other);
    rack_free(rack);
}

static int refuse_writes(void *context, unsigned bay, const struct store_request *request)
{
    (void)context;
    expect(request->kind == IO_READ, "disk %u is written", bay);
    return 0;
}

static void a_refusal_writes_nothing(uint64_t seed)
{
    struct rack *rack = create();
    struct fs_options options = options_without_key();
    struct fs *fs;

    (void)seed;
    rack_observe(rack, refuse_writes, NULL);
    expect(try_key(rack, NEW, options, &fs) == -EKEYREJECTED, "a wrong key is taken");
    expect(rig_try_open(rack, &options, &fs, NULL) == -ENOKEY, "no key is needed");

    for (unsigned bay = 0; bay < DISKS; bay++)
        forge(rack, bay, NULL);
    expect(try_key(rack, OLD, options, &fs) == -EMEDIUMTYPE, "a stripped pool takes a key");
    expect(rig_try_open(rack, &options, &fs, NULL) < 0, "a stripped pool opens in the clear");
    rack_free(rack);
}

static void costs_are_bounded_singly_and_together(uint64_t seed)
{
    static const struct {
        struct argon2_cost cost;
        unsigned slots;
        bool bounded;
    } CASES[] = {
        {{3, 1 << 18, 4}, 8, true},
        {{8, 1 << 20, 16}, 1, true},
        {{1, (1 << 20) + 1, 1}, 1, false},
        {{9, 1 << 20, 1}, 1, false},
        {{3, 1 << 20, 1}, 3, false},
        {{65, 8, 1}, 1, false},
        {{1, 1024, 17}, 1, false},
        {{1, 1024, 0}, 1, false},
        {{1, 15, 2}, 1, false},
        {{UINT32_MAX, UINT32_MAX, 1}, 8, false},
    };
    struct rack *rack = create();

    (void)seed;
    for (size_t i = 0; i < LENGTH(CASES); i++) {
        struct keyring ring = {.revision = 1};
        uint8_t block[BLOCK_BYTES];

        for (unsigned slot = 0; slot < CASES[i].slots; slot++)
            ring.slots[slot].recipe.cost = CASES[i].cost;
        forge(rack, 0, &ring);
        disk_read(rack, 0, 0, BLOCK_BYTES, block);
        expect(label_decode(block, &(struct label){0}, NULL) == (CASES[i].bounded ? 0 : -EBADMSG),
               "case %zu", i);
    }
    expect(opens(rack, OLD), "one costly label shuts the pool");
    rack_free(rack);
}

static uint64_t work_asked;

/* The linker's names for key_stretch() itself, and for what is called in its place. */
__typeof__(key_stretch) real_stretch __asm__("__real_key_stretch"), counted_stretch
    __asm__("__wrap_key_stretch");

int counted_stretch(const void *passphrase, size_t length, const void *salt, size_t salt_length,
                    const struct argon2_cost *cost, struct key *out)
{
    work_asked += key_work(cost);
    return real_stretch(passphrase, length, salt, salt_length, &(struct argon2_cost){1, 8, 1}, out);
}

static void costly_labels_are_bounded_on_all_nodes_together(uint64_t seed)
{
    struct rack *rack = create();
    struct keyring ring = {.revision = UINT64_MAX};

    (void)seed;
    for (unsigned bay = 0; bay < DISKS; bay++) {
        for (unsigned slot = 0; slot < KEY_SLOTS; slot++)
            ring.slots[slot].recipe = (struct key_recipe){{1, 1 << 20, 1}, {bay, slot}};
        forge(rack, bay, &ring);
        work_asked = 0;
        expect(bay > 0 || (opens(rack, OLD) && work_asked == 8), "one node crowds the others out");
    }
    work_asked = 0;
    expect(!opens(rack, OLD), "a key opens with no slot");
    expect(work_asked == 12 * GIB / KIB, "%ju KiB of work", (uintmax_t)work_asked);
    rack_free(rack);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_power_cut_leaves_a_key_that_works),
        TEST(there_are_one_to_eight_slots),
        TEST(every_node_that_arrives_gets_the_current_slots),
        TEST(a_removed_key_that_an_absent_node_kept_is_refused_and_erased),
        TEST(a_later_change_beats_one_that_was_cut_short),
        TEST(a_returning_node_brings_a_change_that_the_pool_missed),
        TEST(forged_and_stripped_rings_are_healed),
        TEST(a_refusal_writes_nothing),
        TEST(costs_are_bounded_singly_and_together),
        TEST(costly_labels_are_bounded_on_all_nodes_together),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
