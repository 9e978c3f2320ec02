/* Pages, journals and roots of an encrypted pool that were changed, moved or put back on purpose.
 */
#include <errno.h>
#include <stdio.h>

#include "backend/catalog/pages_internal.h"
#include "backend/catalog/tree_units.h"
#include "backend/node/root_cipher.h"
#include "tests/model/chores.h"
#include "tests/unit/fs/fixture.h"

#define DISKS 3
#define COPIES 2
#define FILE_BYTES 5000
#define FILES 3

static const char *const NAMES[FILES] = {"first", "second", "third"};

static struct rack *create(void)
{
    rig_use(RIG_ENCRYPTED);
    return rig_create("rs:2+1", DISKS, SMALL_DISK);
}

static int try_open(struct rack *rack, bool read_only, struct fs **out)
{
    struct fs_options options = rig_options();
    struct error error;

    options.pool.read_only = read_only;
    return rig_try_open(rack, &options, out, &error);
}

static void expect_files(struct fs *fs)
{
    for (unsigned i = 0; i < FILES; i++) {
        struct inode inode;
        must(fs_lookup(fs, ROOT_INODE, NAMES[i], &inode));
        expect_file(fs, inode.id, FILE_BYTES);
        fs_forget(fs, inode.id, 1);
    }
}

/* A block of a mirror. */
struct copies {
    struct spot of[COPIES];
};

static struct copies find_copies(struct mirrors *row, size_t index, uint32_t block)
{
    struct mirror mirror = mirrors_get(row, index);
    struct copies copies;

    expect(mirror.count == COPIES, "a mirror has %u copies", mirror.count);
    for (unsigned i = 0; i < COPIES; i++)
        copies.of[i] =
            (struct spot){mirror.places[i].node, slot_offset(row->roster, mirror.places[i].slot) +
                                                     (uint64_t)block * BLOCK_BYTES};
    return copies;
}

static void read_block(struct rack *rack, const struct copies *copies, uint8_t *out)
{
    disk_read(rack, copies->of[0].bay, copies->of[0].offset, BLOCK_BYTES, out);
}

/* To all copies but the one that is `spared`, which may be none. */
static void write_block(struct rack *rack, const struct copies *copies, unsigned spared,
                        const uint8_t *bytes)
{
    for (unsigned i = 0; i < COPIES; i++)
        if (i != spared)
            disk_write(rack, copies->of[i].bay, copies->of[i].offset, BLOCK_BYTES, bytes);
}

struct unit {
    struct copies home, other_home;
};

typedef ARRAY(struct unit) unit_list;

static void list_units(struct mirrors *row, const struct tree_top *top, unit_list *out)
{
    struct tree *tree = tree_new(row);

    for (uint32_t unit = 0; unit < top->pages + 2; unit++) {
        size_t index = unit / tree->units_per_mirror;
        uint64_t entry;
        must(unit_entry(tree, unit_branch(top, unit), unit, &entry));
        list_push(out, (struct unit){find_copies(row, index, unit_home(tree, unit, entry)),
                                     find_copies(row, index, unit_home(tree, unit, entry ^ 1))});
    }
    tree_free(tree);
}

/* Returns a closed pool that has had several checkpoints, with its pages and its ledger. */
static struct rack *prepare_units(unit_list *out)
{
    struct rack *rack = create();
    struct fs *fs = open_defaults(rack);

    must(ledger_begin(pages_ledger(pool_pages(fs_pool(fs))), COPIES));
    for (unsigned i = 0; i < FILES; i++) {
        make_file(fs, ROOT_INODE, NAMES[i], FILE_BYTES);
        must(pool_checkpoint(fs_pool(fs)));
    }
    must(fs_close(fs));

    must(try_open(rack, true, &fs));
    struct pages *pages = pool_pages(fs_pool(fs));
    list_units(&pages->row, &pages->top, out);
    list_units(&pages->ledger.own, &pages->ledger.top.tree, out);
    must(fs_close(fs));
    return rack;
}

static void expect_unit_healed(struct rack *sound, const struct unit *unit, unsigned spared,
                               const uint8_t *wrong)
{
    struct rack *rack = rack_copy(sound);
    struct scrub_report report = {0};

    write_block(rack, &unit->home, spared, wrong);
    struct fs *fs = open_defaults(rack);
    expect_files(fs);
    must(chore_scrub(fs, &report));
    must(fs_close(fs));
    expect_clean(rack);
    rack_free(rack);
}

static void expect_unit_lost(struct rack *sound, const struct unit *unit, const uint8_t *wrong)
{
    struct rack *rack = rack_copy(sound);
    struct scrub_report report = {0};
    struct fs *fs;

    write_block(rack, &unit->home, COPIES, wrong);
    if (try_open(rack, true, &fs) == 0) {
        must(scrub_metadata(fs_pool(fs), &report));
        expect(report.lost_pages, "a wrong block passes for the right one");
        must(fs_close(fs));
    }
    rack_free(rack);
}

static void a_changed_swapped_or_older_unit_is_healed_or_lost(uint64_t seed)
{
    struct dice dice = {seed};
    unit_list units = {0};
    struct rack *rack = prepare_units(&units);
    unsigned older = 0;

    for (size_t i = 0; i < units.count; i++) {
        const struct unit *unit = &units.items[i];
        uint8_t wrong[3][BLOCK_BYTES];

        note_progress("unit %zu", i);
        read_block(rack, &unit->home, wrong[0]);
        wrong[0][roll_below(&dice, BLOCK_BYTES)] ^= 1;
        read_block(rack, &units.items[(i + 1) % units.count].home, wrong[1]);
        read_block(rack, &unit->other_home, wrong[2]);
        older += !all_zeros(wrong[2], BLOCK_BYTES);

        for (size_t kind = 0; kind < LENGTH(wrong); kind++)
            expect_unit_lost(rack, unit, wrong[kind]);
        expect_unit_healed(rack, unit, roll_below(&dice, COPIES), wrong[i % LENGTH(wrong)]);
    }
    expect(older > 5, "only %u units have an older version", older);
    free(units.items);
    rack_free(rack);
}

/* A pool that has crashed after a record for each file. */
struct crash {
    struct rack *rack;
    struct copies records[FILES]; /* the first block of each */
    uint32_t numbers[FILES];
    uint64_t seed, id;
};

static struct crash crash_with_records(struct rack *closed)
{
    struct rack *rack = rack_copy(closed);
    struct fs *fs = open_defaults(rack);
    struct journal *journal = &pool_pages(fs_pool(fs))->journal;
    struct crash crash = {.seed = roster_seed(journal->row.roster), .id = journal->id};

    for (unsigned i = 0; i < FILES; i++) {
        crash.numbers[i] = journal->next;
        crash.records[i] = find_copies(&journal->row, 0, journal->next);
        make_file(fs, ROOT_INODE, NAMES[i], FILE_BYTES);
        must(fs_sync(fs, false));
    }
    expect(journal->id == crash.id, "there was a checkpoint");
    crash.rack = rack_copy(rack);
    fs_abandon(fs);
    rack_free(rack);
    return crash;
}

enum journal_harm {
    CHANGED,
    IN_THE_CLEAR,
    DROPPED,
    REORDERED,
    FROM_A_COPY_OF_THE_POOL,
    JOURNAL_HARMS,
};

/* Does it to the first record. */
static void harm_journal(struct rack *rack, const struct crash *crash, const struct crash *twin,
                         enum journal_harm harm, unsigned spared)
{
    uint8_t block[BLOCK_BYTES] = {0};

    if (harm != DROPPED)
        read_block(rack, &crash->records[0], block);
    if (harm == CHANGED)
        block[100] ^= 1;
    if (harm == IN_THE_CLEAR) {
        store64(block + 8, crash->numbers[0] | UINT64_C(100) << 32);
        store64(block, checksum(block + 8, BLOCK_BYTES - 8,
                                checksum_seed(crash->seed, crash->id, crash->numbers[0])));
    }
    if (harm == REORDERED) {
        uint8_t second[BLOCK_BYTES];
        read_block(rack, &crash->records[1], second);
        write_block(rack, &crash->records[1], spared, block);
        memcpy(block, second, sizeof block);
    }
    if (harm == FROM_A_COPY_OF_THE_POOL)
        read_block(twin->rack, &twin->records[0], block);
    write_block(rack, &crash->records[0], spared, block);
}

static void a_wrong_record_is_taken_from_another_copy_or_refused(uint64_t seed)
{
    struct rack *closed = create();
    struct crash crash = crash_with_records(closed), twin = crash_with_records(closed);

    (void)seed;
    for (enum journal_harm harm = 0; harm < JOURNAL_HARMS; harm++) {
        for (unsigned spared = 0; spared <= COPIES; spared++) {
            struct rack *rack = rack_copy(crash.rack);
            struct fs *fs;

            note_progress("harm %d, to all copies but %u", harm, spared);
            harm_journal(rack, &crash, &twin, harm, spared);
            int result = try_open(rack, false, &fs);
            expect((result == 0) == (spared < COPIES), "opening gave %d", result);
            if (result == 0) {
                expect_files(fs);
                must(fs_close(fs));
            }
            rack_free(rack);
        }
    }
    rack_free(twin.rack);
    rack_free(crash.rack);
    rack_free(closed);
}

enum root_harm {
    CIPHERTEXT_CHANGED,
    MEMBER_CHANGED,
    PROMISE_RAISED,
    LATER_AND_PLAIN,
    LATER_UNDER_ANOTHER_KEY,
    ROOT_HARMS,
};

static struct labels labels_in(struct rack *rack, unsigned bay)
{
    struct labels labels;
    struct store *store;

    must(rack_open(rack_path(rack, bay), STORE_READ, &store, NULL));
    must(labels_read(store, NEVER, &labels, NULL));
    store_release(store);
    return labels;
}

/* A mount far in the future, of a pool without pages. */
static void rewrite_root(struct labels *labels, const struct key *master)
{
    struct root *root;

    must(root_decode(&labels->newest, &labels->label, rig_options().pool.master, &root));
    root->lineage.promise += 100;
    lineage_begin_mount(&root->lineage);
    root->top.pages = 0;
    buffer_release(labels->newest.buffer);
    must(root_encode(root, &labels->label, master, &labels->newest));
    root_free(root);
}

/* Into the place that has the newest root or the other, at each end that has its bit set. */
static void forge_root(struct rack *rack, unsigned bay, enum root_harm harm, bool over_newest,
                       unsigned ends)
{
    struct labels labels = labels_in(rack, bay);
    struct envelope *root = &labels.newest;
    const char *path = rack_path(rack, 0) + strlen(rack_path(rack, 0)) - 2;

    if (harm == CIPHERTEXT_CHANGED)
        envelope_body(root)[root->body_length - ROOT_TRAILER_BYTES - 1] ^= 1;
    if (harm == MEMBER_CHANGED)
        *(char *)memmem(envelope_body(root), root->body_length, path, 2) ^= 1;
    if (harm == PROMISE_RAISED)
        root->promise = UINT32_MAX - 1;
    if (harm >= LATER_AND_PLAIN)
        rewrite_root(&labels, harm == LATER_AND_PLAIN ? NULL : &(struct key){{1}});
    envelope_seal(root, &labels.label);

    for (unsigned end = 0; end < 2; end++) {
        struct io io = envelope_write(root, SMALL_DISK, end, labels.place ^ !over_newest);
        if (ends >> end & 1)
            disk_write(rack, bay, io.offset, io.length, io.data);
    }
    buffer_release(root->buffer);
}

static struct rack *prepare_roots(void)
{
    struct rack *rack = create();
    struct fs *fs = open_defaults(rack);

    for (unsigned i = 0; i < FILES; i++)
        make_file(fs, ROOT_INODE, NAMES[i], FILE_BYTES);
    must(fs_close(fs));
    return rack;
}

static void expect_true_root(struct fs *fs)
{
    const struct lineage *lineage = pages_lineage(pool_pages(fs_pool(fs)));

    expect(lineage->promise < 100, "the pool has epoch %u", lineage->promise);
    expect_files(fs);
}

/* Every node is left with one true root among its four. */
static void a_forged_root_never_wins_over_a_true_one(uint64_t seed)
{
    struct rack *sound = prepare_roots();

    (void)seed;
    for (enum root_harm harm = 0; harm < ROOT_HARMS; harm++) {
        struct rack *rack = rack_copy(sound);

        note_progress("harm %d", harm);
        for (unsigned bay = 0; bay < DISKS; bay++)
            forge_root(rack, bay, harm, bay != 0, bay == 0 ? 3 : bay);
        struct fs *fs = open_defaults(rack);
        expect_true_root(fs);
        must(fs_close(fs));
        expect_clean(rack);
        rack_free(rack);
    }
    rack_free(sound);
}

static int refuse_writes(void *context, unsigned bay, const struct store_request *request)
{
    (void)context;
    expect(request->kind != IO_WRITE, "disk %u is written", bay);
    return 0;
}

/* The other place of each label is cleared. */
static void forge_all_roots(struct rack *rack, unsigned bay, enum root_harm harm)
{
    static const uint8_t ZEROS[BLOCK_BYTES];
    struct labels labels = labels_in(rack, bay);

    for (unsigned end = 0; end < 2; end++)
        disk_write(rack, bay, envelope_write(&labels.newest, SMALL_DISK, end, !labels.place).offset,
                   sizeof ZEROS, ZEROS);
    buffer_release(labels.newest.buffer);
    forge_root(rack, bay, harm, true, 3);
}

static void a_pool_with_only_forged_roots_is_left_alone(uint64_t seed)
{
    struct rack *sound = prepare_roots();

    (void)seed;
    for (enum root_harm harm = 0; harm < ROOT_HARMS; harm++) {
        struct rack *rack = rack_copy(sound);
        struct fs *fs;

        for (unsigned bay = 0; bay < DISKS; bay++)
            forge_all_roots(rack, bay, harm);
        rack_observe(rack, refuse_writes, NULL);
        int result = try_open(rack, false, &fs);
        expect(result == -EUCLEAN, "after harm %d, opening gave %d", harm, result);
        rack_free(rack);
    }
    rack_free(sound);
}

/* Were it believed, the node would have diverged. */
static void a_node_that_returns_with_a_forged_root_is_taken_back(uint64_t seed)
{
    struct rack *rack = prepare_roots();

    (void)seed;
    forge_root(rack, 1, LATER_UNDER_ANOTHER_KEY, false, 3);
    disk_set(rack, 1, DISK_ABSENT);
    struct fs *fs = open_defaults(rack);
    make_file(fs, ROOT_INODE, "meanwhile", FILE_BYTES);
    must(pool_checkpoint(fs_pool(fs)));
    chore_bring_back(fs, rack, 1);
    chore_repair(fs);
    expect_true_root(fs);
    must(fs_close(fs));
    expect_clean(rack);
    rack_free(rack);
}

static void a_scrub_finds_a_forged_root_at_either_end(uint64_t seed)
{
    struct rack *rack = prepare_roots();
    struct fs *fs = open_defaults(rack);

    (void)seed;
    for (unsigned end = 0; end < 2; end++) {
        forge_root(rack, 0, CIPHERTEXT_CHANGED, true, 1 << end);
        expect(pool_mend_labels(fs_pool(fs)) > 0, "the root at end %u passes", end);
        expect(pool_mend_labels(fs_pool(fs)) == 0, "the root at end %u was not healed", end);
    }
    must(fs_close(fs));
    rack_free(rack);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        TEST(a_changed_swapped_or_older_unit_is_healed_or_lost),
        TEST(a_wrong_record_is_taken_from_another_copy_or_refused),
        TEST(a_forged_root_never_wins_over_a_true_one),
        TEST(a_pool_with_only_forged_roots_is_left_alone),
        TEST(a_node_that_returns_with_a_forged_root_is_taken_back),
        TEST(a_scrub_finds_a_forged_root_at_either_end),
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
