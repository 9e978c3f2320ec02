#include "tests/model/chores.h"

#include "backend/pool/members.h"
#include "backend/pool/redundancy.h"
#include "fs/data/cleaner.h"
#include "fs/defrag.h"
#include "fs/policy.h"

#define REPAIR_PATIENCE (120 * SECOND)

unsigned chore_tolerance(struct fs *fs)
{
    return stripes_default_codec(pool_stripes(fs_pool(fs)))->shape->tolerates;
}

int chore_clean(struct fs *fs, struct dice *dice)
{
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    number_list ids = {0};

    int result = CATALOG_LOCKED(
        catalog,
        (ids.count = 0, catalog_list(catalog, "SELECT id FROM stripe WHERE live AND symbol_bytes",
                                     NO_ARGS, &ids)));
    if (result == 0 && ids.count)
        result = cleaner_evacuate(fs_cleaner(fs), ids.items[roll_below(dice, ids.count)]);
    free(ids.items);
    return result;
}

static int make_nameless(struct fs *fs, uint64_t *id)
{
    struct inode inode;
    int result = fs_make(fs, ROOT_INODE, "chaff", &(struct creation){.mode = S_IFREG}, &inode);
    if (result < 0)
        return result;

    *id = inode.id;
    return fs_unlink(fs, ROOT_INODE, "chaff", false);
}

/* Two files grow in turn, which calls for packing. Holes in the third are filled backwards. */
static int write_chaff(struct fs *fs, const uint64_t files[3], unsigned turns)
{
    static const uint8_t BYTES[100];
    ssize_t result = 0;

    for (unsigned i = 0; result >= 0 && i < 2 * turns; i++)
        result = fs_write(fs, files[i % 2], i / 2 * sizeof BYTES, sizeof BYTES, BYTES, 0);
    if (result >= 0)
        result = pool_checkpoint(fs_pool(fs));
    for (unsigned i = 8; result >= 0 && i--;)
        result = fs_write(fs, files[2], i * sizeof BYTES, sizeof BYTES, BYTES, 0);
    return (int)MIN(result, 0);
}

int chore_rearrange(struct fs *fs, unsigned turns, struct rearranged *total)
{
    uint64_t files[3] = {0}, packed = packer_packed_bytes(fs_packer(fs));
    struct defrag_report report = {0};
    int result = 0;

    for (size_t i = 0; result == 0 && i < LENGTH(files); i++)
        result = make_nameless(fs, &files[i]);
    if (result == 0)
        result = write_chaff(fs, files, turns)
                     ?: fs_defrag(fs, files[2], NULL, &report)
                            ?: fs_defrag(fs, ROOT_INODE, NULL, &report);
    for (size_t i = 0; i < LENGTH(files) && files[i]; i++)
        fs_forget(fs, files[i], 1);

    total->packed_bytes += packer_packed_bytes(fs_packer(fs)) - packed;
    total->defragmented_bytes += report.rewritten.moved_bytes;
    return result;
}

unsigned chore_pick_disk(struct rack *rack, uint32_t except, struct dice *dice)
{
    for (;;) {
        unsigned bay = roll_below(dice, RACK_BAYS);
        if (!(except >> bay & 1) && disk_condition(rack, bay) != DISK_ABSENT)
            return bay;
    }
}

unsigned chore_node_in(struct fs *fs, struct rack *rack, unsigned bay)
{
    int node = rig_node_in(fs, rack, bay);

    expect(node >= 0, "there is no node in bay %u", bay);
    return node;
}

unsigned chore_insert_disk(struct rack *rack, uint32_t except)
{
    unsigned bay = 0;

    while (except >> bay & 1 || disk_condition(rack, bay) != DISK_ABSENT)
        expect(++bay < RACK_BAYS, "the rack is full");
    disk_insert(rack, bay, SMALL_DISK);
    return bay;
}

void chore_replace(struct fs *fs, struct rack *rack, unsigned old_bay, unsigned new_bay)
{
    struct replacement replacement = {chore_node_in(fs, rack, old_bay),
                                      {.path = rack_path(rack, new_bay)}};
    struct error error;

    expect(members_replace(fs_pool(fs), &replacement, 1, &(struct handover_options){0}, &error) ==
               0,
           "replace: %s", error.text);
}

unsigned chore_add_disk(struct fs *fs, struct rack *rack, bool spare)
{
    unsigned bay = chore_insert_disk(rack, 0);
    struct node_spec spec = {.path = rack_path(rack, bay)};
    struct error error;

    expect(members_add(fs_pool(fs), &spec, spare, &(struct handover_options){0}, &error) >= 0,
           "add: %s", error.text);
    return bay;
}

void chore_remove_disk(struct fs *fs, struct rack *rack, unsigned bay)
{
    struct error error;

    expect(members_remove(fs_pool(fs), chore_node_in(fs, rack, bay), &error) == 0, "remove: %s",
           error.text);
    chore_repair(fs);
    disk_set(rack, bay, DISK_ABSENT);
}

int chore_scrub(struct fs *fs, struct scrub_report *report)
{
    int result = scrub_metadata(fs_pool(fs), report);

    if (result == 0)
        result = scrub_data(fs_pool(fs), &(struct scrub_options){0}, report);
    return report->lost_bytes || report->lost_pages || report->bad_parity ? -EBADMSG : result;
}

void chore_bring_back(struct fs *fs, struct rack *rack, unsigned bay)
{
    struct error error;

    disk_set(rack, bay, DISK_WORKING);
    nodes_check(pool_roster(fs_pool(fs)), PATIENT);
    expect(members_online(fs_pool(fs), rack_path(rack, bay), false, &error) >= 0, "online: %s",
           error.text);
}

/* From level 1 to level 2, from there to none, and from that to level 1 again. */
static void change_compression(struct fs *fs)
{
    struct policy policy;

    must(policy_get(fs, ROOT_INODE, &policy));
    must(compression_set(fs, ROOT_INODE, policy.level < 2 ? policy.level + 1 : 0));
}

void chore_convert(struct fs *fs, const char *code)
{
    struct rewrite_report report = {0};
    struct error error;

    if (rig_variant() & RIG_COMPRESSED)
        change_compression(fs);
    expect(policy_set(fs, ROOT_INODE, code, &error) == 0, "policy: %s", error.text);
    must(policy_rewrite(fs, ROOT_INODE, NULL, &report));
    expect(report.unreadable_bytes == 0, "some files could not be converted");
}

static bool is_whole(struct pool *pool)
{
    struct roster *roster = pool_roster(pool);

    for (unsigned i = 0; i < roster_count(roster); i++)
        if (roster_role(roster, i) == ROLE_LEAVING)
            return false;
    return pool_redundancy(pool, NEVER).complete;
}

void chore_repair(struct fs *fs)
{
    uint64_t deadline = clock_now() + REPAIR_PATIENCE;

    for (;; clock_sleep(20 * MILLISECOND)) {
        must(repairer_finish(fs_repairer(fs), false, NULL));
        if (is_whole(fs_pool(fs)))
            break;
        expect(clock_now() < deadline, "the pool does not regain its redundancy");
    }
    must(fs_sync(fs, false));
}
