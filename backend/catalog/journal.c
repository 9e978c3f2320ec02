#include "backend/catalog/journal.h"

#include "base/wire.h"

/* A block starts with its checksum, and its record's first block and length. */
#define HEADER_BYTES 16
#define PAYLOAD_BYTES (BLOCK_BYTES - HEADER_BYTES)

enum block_state {
    UNREADABLE,
    INVALID,
    VALID
};

static uint32_t blocks_per_mirror(const struct journal *journal)
{
    return journal->row.roster->label.column_bytes / BLOCK_BYTES;
}

static uint32_t total_blocks(struct journal *journal)
{
    return mirrors_count(&journal->row) * blocks_per_mirror(journal);
}

size_t journal_room(struct journal *journal)
{
    return (size_t)(total_blocks(journal) - journal->next) * PAYLOAD_BYTES;
}

static uint64_t block_sum(const struct journal *journal, uint32_t number, const uint8_t *block)
{
    return checksum(block + 8, BLOCK_BYTES - 8,
                    checksum_seed(journal->row.roster->seed, journal->id, number));
}

static void frame(const struct journal *journal, const uint8_t *record, size_t length, uint8_t *out)
{
    for (size_t done = 0, i = 0; done < length; done += PAYLOAD_BYTES, i++, out += BLOCK_BYTES) {
        size_t part = MIN(PAYLOAD_BYTES, length - done);
        store64(out + 8, journal->next | (uint64_t)length << 32);
        memcpy(out + HEADER_BYTES, record + done, part);
        memset(out + HEADER_BYTES + part, 0, PAYLOAD_BYTES - part);
        store64(out, block_sum(journal, journal->next + i, out));
    }
}

int journal_append(struct journal *journal, const uint8_t *record, size_t length)
{
    struct roster *roster = journal->row.roster;
    uint32_t count = divide_up(length, PAYLOAD_BYTES), per_mirror = blocks_per_mirror(journal);
    struct buffer *blocks = buffer_new((size_t)count * BLOCK_BYTES);
    if (!blocks)
        return -ENOMEM;
    frame(journal, record, length, blocks->data);

    unsigned version = roster->version;
    struct batch *batch = batch_new();
    struct node_set nodes = {0};
    for (uint32_t done = 0, part; done < count; done += part) {
        uint32_t at = journal->next + done;
        part = MIN(count - done, per_mirror - at % per_mirror);
        struct io io = {
            IO_WRITE, (uint64_t)(at % per_mirror) * BLOCK_BYTES, (uint64_t)part * BLOCK_BYTES,
            blocks,   blocks->data + (size_t)done * BLOCK_BYTES, 0};
        mirrors_request(&journal->row, at / per_mirror, batch, io, &nodes);
    }
    journal->next += count;

    int result = nodes_run(roster, batch, PATIENT);
    batch_free(batch);
    buffer_release(blocks);
    if (result == 0)
        result = nodes_flush(roster, &nodes);
    return result == 0 && roster->version != version ? -EIO : result;
}

struct scan {
    struct journal *journal;
    uint8_t *blocks; /* the whole journal, valid blocks only */
    uint8_t *states;
};

/* Takes what is valid from part of one copy. A read that fails is split, to find the bad sector. */
static int scan_range(struct scan *scan, struct place place, uint32_t first, uint32_t count)
{
    struct roster *roster = scan->journal->row.roster;
    struct buffer *copy = buffer_new((size_t)count * BLOCK_BYTES);
    if (!copy)
        return -ENOMEM;

    uint64_t offset = (uint64_t)(first % blocks_per_mirror(scan->journal)) * BLOCK_BYTES;
    struct io io = {IO_READ, offset, (uint64_t)count * BLOCK_BYTES, copy, copy->data, 0};
    int result = slot_read(roster, place, io, PATIENT);
    for (uint32_t i = 0; result == 0 && i < count; i++) {
        const uint8_t *block = copy->data + (size_t)i * BLOCK_BYTES;
        if (scan->states[first + i] == VALID)
            continue;
        bool valid = load64(block) == block_sum(scan->journal, first + i, block);
        scan->states[first + i] = valid ? VALID : INVALID;
        if (valid)
            memcpy(scan->blocks + (size_t)(first + i) * BLOCK_BYTES, block, BLOCK_BYTES);
    }
    buffer_release(copy);

    if (result == 0 || result == -ENOMEM)
        return result;
    if (count == 1 || !node_is_online(roster, place.node))
        return 0;
    result = scan_range(scan, place, first, count / 2);
    return result < 0 ? result : scan_range(scan, place, first + count / 2, count - count / 2);
}

static int scan_all(struct scan *scan)
{
    uint32_t per_mirror = blocks_per_mirror(scan->journal);
    int result = 0;

    for (size_t i = 0; result == 0 && i < mirrors_count(&scan->journal->row); i++) {
        struct mirror mirror = mirrors_get(&scan->journal->row, i);
        for (unsigned copy = 0; result == 0 && copy < mirror.count; copy++)
            result = scan_range(scan, mirror.places[copy], i * per_mirror, per_mirror);
    }
    return result;
}

static uint64_t header_of(const struct scan *scan, uint32_t block)
{
    return load64(scan->blocks + (size_t)block * BLOCK_BYTES + 8);
}

/* The length of the record at `first`; 0 if it is not whole, or -EIO if nobody can tell. */
static int64_t whole_record(const struct scan *scan, uint32_t first, uint32_t total)
{
    if (scan->states[first] != VALID)
        return scan->states[first] == UNREADABLE ? -EIO : 0;

    uint64_t header = header_of(scan, first), count = divide_up(header >> 32, PAYLOAD_BYTES);
    if ((uint32_t)header != first || count > total - first)
        return 0;
    for (uint32_t block = first; block < first + count; block++)
        if (scan->states[block] != VALID || header_of(scan, block) != header)
            return scan->states[block] == UNREADABLE ? -EIO : 0;
    return (int64_t)(header >> 32);
}

static int apply_all(struct scan *scan, int (*apply)(void *, const uint8_t *, size_t),
                     void *context)
{
    struct journal *journal = scan->journal;
    uint32_t total = total_blocks(journal);
    int64_t length = 0;

    while (journal->next < total && (length = whole_record(scan, journal->next, total)) > 0) {
        uint8_t *record = scan->blocks + (size_t)journal->next * BLOCK_BYTES;
        size_t count = divide_up(length, PAYLOAD_BYTES);

        for (size_t i = 0; i < count; i++)
            memmove(record + i * PAYLOAD_BYTES, record + i * BLOCK_BYTES + HEADER_BYTES,
                    PAYLOAD_BYTES);
        int result = apply(context, record, length);
        if (result < 0)
            return result;
        journal->next += count;
    }

    /* A record is begun only once the one before is durable, so only the last can be torn. */
    for (uint32_t block = journal->next; block < total; block++)
        if (scan->states[block] == VALID && (uint32_t)header_of(scan, block) != journal->next)
            return -EUCLEAN;
    return (int)MIN(length, 0);
}

int journal_replay(struct journal *journal, int (*apply)(void *, const uint8_t *, size_t),
                   void *context, struct buffer **memory)
{
    uint32_t total = total_blocks(journal);
    struct scan scan = {.journal = journal, .states = calloc(total, 1)};

    *memory = buffer_new((size_t)total * BLOCK_BYTES);
    int result = scan.states && *memory ? 0 : -ENOMEM;
    if (result == 0) {
        scan.blocks = (*memory)->data;
        result = scan_all(&scan);
    }
    if (result == 0)
        result = apply_all(&scan, apply, context);
    free(scan.states);
    return result;
}
