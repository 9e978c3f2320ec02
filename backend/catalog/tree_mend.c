/* Mending one mirror of the tree: its good blocks are collected, and written to the stale copies.
 */
#include "backend/catalog/tree_units.h"
#include "backend/job/digest.h"

#define BRIDGE 16 /* unused blocks that are read or written to save a seek */

/* A mirror being mended: the entry of what each block should hold, and the good blocks found. */
struct mending {
    struct tree *tree;
    size_t index;
    uint32_t blocks;
    uint64_t *entries; /* 0 where the block is not in use */
    bool *found;
    struct buffer *good;
    struct mend_report *report;
    struct unit_opener *opener;
};

static uint32_t unit_at(const struct mending *mending, uint32_t block)
{
    uint32_t units = mending->tree->units_per_mirror;
    return mending->index * units + block % units;
}

static int list_entries(struct mending *mending, const struct tree_top *top)
{
    for (uint32_t i = 0; i < mending->tree->units_per_mirror; i++) {
        uint32_t unit = unit_at(mending, i);
        uint64_t entry;
        int result = unit_entry(mending->tree, unit_branch(top, unit), unit, &entry);
        if (result < 0)
            return result;
        if (entry)
            mending->entries[unit_home(mending->tree, unit, entry)] = entry;
    }
    return 0;
}

/* The next run of blocks in use from `*start` on, bridging short gaps. 0 at the end. */
static uint32_t next_run(const struct mending *mending, uint32_t *start, bool found_only)
{
    while (*start < mending->blocks &&
           (!mending->entries[*start] || (found_only && !mending->found[*start])))
        ++*start;
    uint32_t end = *start;
    for (uint32_t block = end; block < mending->blocks && block < end + BRIDGE; block++) {
        if (mending->entries[block] && found_only && !mending->found[block])
            break;
        if (mending->entries[block])
            end = block + 1;
    }
    return end - *start;
}

/* Keeps a block if it is good. `bytes` is NULL if it could not be read. */
static int collect(struct mending *mending, uint32_t block, const uint8_t *bytes)
{
    uint64_t entry = mending->entries[block];
    int result = bytes ? unit_open(mending->opener, unit_at(mending, block), entry, bytes) : -EIO;
    if (result < 0)
        return result;

    memcpy(mending->good->data + (size_t)block * BLOCK_BYTES, bytes, BLOCK_BYTES);
    mending->found[block] = true;
    return 0;
}

/* Collects a copy's good blocks. Returns how many are bad, or -ENOMEM. */
static int read_copy(struct mending *mending, struct place place)
{
    int bad = 0;

    for (uint32_t start = 0, count; (count = next_run(mending, &start, false)); start += count) {
        struct buffer *run = buffer_new((size_t)count * BLOCK_BYTES);
        if (!run)
            return -ENOMEM;
        struct io io = {
            IO_READ, (uint64_t)start * BLOCK_BYTES, (uint64_t)count * BLOCK_BYTES, run, run->data,
            0};
        int result = slot_read(mending->tree->roster, place, io, PATIENT);
        mending->report->read_bytes += result == 0 ? io.length : 0;

        for (uint32_t i = 0; result != -ENOMEM && i < count; i++) {
            const uint8_t *bytes = result == 0 ? run->data + (size_t)i * BLOCK_BYTES : NULL;
            int collected = mending->entries[start + i] ? collect(mending, start + i, bytes) : 0;
            bad += collected < 0;
            result = collected == -ENOMEM ? collected : result;
        }
        buffer_release(run);
        if (result == -ENOMEM)
            return result;
    }
    return bad;
}

/* An encrypted pool's entries need the key, so there a copy is held against one that was read. */
static bool has_right_sum(const struct mending *mending, uint32_t block, uint64_t seed,
                          uint64_t sum)
{
    if (!roster_key(mending->tree->roster))
        return (sum ^ mending->entries[block]) >> 2 == 0;
    return sum == checksum(mending->good->data + (size_t)block * BLOCK_BYTES, BLOCK_BYTES, seed);
}

static bool run_is_sound(const struct mending *mending, struct store *store, uint64_t offset,
                         uint32_t start, uint32_t count)
{
    uint64_t *seeds = calloc(2 * (size_t)count, sizeof *seeds);
    if (!seeds)
        return false;

    uint64_t *sums = seeds + count;
    for (uint32_t i = 0; i < count; i++)
        seeds[i] = unit_seed(mending->tree, unit_at(mending, start + i));
    bool sound =
        digest_blocks(store, offset + (uint64_t)start * BLOCK_BYTES, count, seeds, sums) == 0;
    for (uint32_t i = 0; sound && i < count; i++)
        sound =
            !mending->entries[start + i] || has_right_sum(mending, start + i, seeds[i], sums[i]);
    free(seeds);
    return sound;
}

/* Whether the copy's host finds it right, so that it need not be read. */
static bool host_vouches(struct mending *mending, struct place place)
{
    struct roster *roster = mending->tree->roster;
    struct store *store = roster_store(roster, place.node);
    uint64_t read = 0;
    bool sound = store && store->served.host;

    for (uint32_t start = 0, count; sound && (count = next_run(mending, &start, false));
         start += count) {
        sound = run_is_sound(mending, store, slot_offset(roster, place.slot), start, count);
        read += (uint64_t)count * BLOCK_BYTES;
    }
    store_release(store);
    mending->report->read_bytes += sound ? read : 0;
    mending->report->hosted_bytes += sound ? read : 0;
    return sound;
}

/* Block by block, for what an I/O error hid or only a stale copy has. Returns how many are lost. */
static int read_remaining(struct mending *mending)
{
    int lost = 0;

    for (uint32_t block = 0; block < mending->blocks; block++) {
        struct buffer *one;
        if (!mending->entries[block] || mending->found[block])
            continue;
        int result =
            unit_read(mending->tree, unit_at(mending, block), mending->entries[block], &one, NULL);
        if (result == -ENOMEM)
            return result;
        lost += result < 0;
        if (result == 0) {
            memcpy(mending->good->data + (size_t)block * BLOCK_BYTES, one->data, BLOCK_BYTES);
            mending->found[block] = true;
            buffer_release(one);
        }
    }
    return lost;
}

static int read_good_blocks(struct mending *mending, enum mend_depth depth)
{
    struct tree *tree = mending->tree;
    struct mirror mirror = mirrors_get(tree->row, mending->index);
    bool has_all = false;
    unsigned vouched = 0, sound = 0;

    for (unsigned copy = 0; copy < mirror.count; copy++) {
        if (copy_is_stale(&mirror, copy) || !node_is_online(tree->roster, mirror.places[copy].node))
            continue;
        if (depth == MEND_ON_HOSTS && (has_all || !roster_key(tree->roster)) &&
            host_vouches(mending, mirror.places[copy])) {
            vouched++;
            sound = copy;
            continue;
        }
        int bad = read_copy(mending, mirror.places[copy]);
        if (bad < 0)
            return bad;
        if (bad > 0)
            tree_note_bad_copy(tree, mending->index, &mirror, copy, bad);
        mending->report->bad_blocks += bad;
        has_all |= bad == 0;
        if (bad == 0 && depth == MEND_STALE)
            break;
    }
    if (vouched == mirror.count)
        return 0;
    if (vouched && !has_all && read_copy(mending, mirror.places[sound]) < 0)
        return -ENOMEM;
    return read_remaining(mending);
}

static int fill_copy(struct mending *mending, struct place place)
{
    struct roster *roster = mending->tree->roster;
    struct batch *batch = batch_new();
    struct node_set node = {0};

    for (uint32_t start = 0, count; (count = next_run(mending, &start, true)); start += count) {
        size_t offset = (size_t)start * BLOCK_BYTES, length = (size_t)count * BLOCK_BYTES;
        node_request(roster, batch, place.node,
                     (struct io){IO_WRITE, slot_offset(roster, place.slot) + offset, length,
                                 mending->good, mending->good->data + offset, 0});
        mending->report->written_bytes += length;
    }
    int result = nodes_run(roster, batch, PATIENT);
    batch_free(batch);
    bitset_add(node.bits, place.node);
    return result < 0 ? result : nodes_flush(roster, &node);
}

static int mend(struct mending *mending, const struct tree_top *top, enum mend_depth depth)
{
    struct tree *tree = mending->tree;
    int listed = list_entries(mending, top);
    if (listed < 0) {
        mending->report->lost_blocks += listed == -EIO;
        return listed;
    }

    int lost = read_good_blocks(mending, depth);
    if (lost < 0)
        return lost;
    mending->report->lost_blocks += lost;

    struct mirror mirror = mirrors_get(tree->row, mending->index);
    for (unsigned copy = 0; roster_is_writable(tree->roster) && copy < mirror.count; copy++) {
        struct place place = mirror.places[copy];
        if (!copy_is_stale(&mirror, copy) || !node_is_online(tree->roster, place.node))
            continue;
        int result = fill_copy(mending, place);
        if (result < 0)
            return result;
        if (!lost && node_is_online(tree->roster, place.node))
            mirrors_set_stale(tree->row, mending->index, place.node, false);
    }
    return lost ? -EIO : 0;
}

int tree_mend(struct tree *tree, const struct tree_top *top, size_t mirror, enum mend_depth depth,
              struct mend_report *report)
{
    uint32_t blocks = 2 * tree->units_per_mirror;
    struct unit_opener opener;
    struct mending mending = {tree,
                              mirror,
                              blocks,
                              calloc(blocks, sizeof *mending.entries),
                              calloc(blocks, sizeof *mending.found),
                              buffer_zeroed((size_t)blocks * BLOCK_BYTES),
                              report,
                              &opener};

    unit_opener_init(&opener, tree);
    bool allocated = mending.entries && mending.found && mending.good;
    int result = allocated ? mend(&mending, top, depth) : -ENOMEM;
    unit_opener_clear(&opener);
    free(mending.entries);
    free(mending.found);
    buffer_release(mending.good);
    return result;
}
