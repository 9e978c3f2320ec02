#include "backend/catalog/journal.h"

#include "backend/catalog/journal_block.h"
#include "base/wire.h"

static size_t payload_bytes(const struct journal *journal)
{
    return journal_payload_bytes(journal->row.roster);
}

static size_t blocks_for(const struct journal *journal, size_t length)
{
    return divide_up(length, payload_bytes(journal));
}

static uint32_t blocks_per_mirror(const struct journal *journal)
{
    return roster_column_bytes(journal->row.roster) / BLOCK_BYTES;
}

static uint32_t total_blocks(struct journal *journal)
{
    return mirrors_count(&journal->row) * blocks_per_mirror(journal);
}

size_t journal_room(struct journal *journal)
{
    return (size_t)(total_blocks(journal) - journal->next) * payload_bytes(journal);
}

size_t journal_bytes_for(const struct journal *journal, size_t length)
{
    return blocks_for(journal, length) * BLOCK_BYTES;
}

/* Each block's header has its record's first block and length. */
static int frame(const struct journal *journal, const struct journal_end *end,
                 const uint8_t *record, size_t length, uint8_t *blocks)
{
    size_t payload = payload_bytes(journal);
    uint8_t *out = blocks;
    struct journal_key key;

    for (size_t done = 0; done < length; done += payload, out += BLOCK_BYTES) {
        size_t part = MIN(payload, length - done);

        store64(out + JOURNAL_HEADER_OFFSET, end->next | (uint64_t)length << 32);
        memset(mempcpy(out + JOURNAL_PAYLOAD_OFFSET, record + done, part), 0, payload - part);
    }
    int result = journal_key_init(&key, journal->row.roster, end->id);
    if (result == 0)
        result = journal_blocks_close(&key, end->next, blocks_for(journal, length), blocks);
    journal_key_clear(&key);
    return result;
}

int journal_write(struct journal *journal, struct journal_end *end, const uint8_t *record,
                  size_t length, struct node_set *nodes)
{
    uint32_t count = blocks_for(journal, length), per_mirror = blocks_per_mirror(journal);
    struct buffer *blocks = buffer_new((size_t)count * BLOCK_BYTES);
    int result = blocks ? frame(journal, end, record, length, blocks->data) : -ENOMEM;
    if (result < 0) {
        buffer_release(blocks);
        return result;
    }

    struct batch *batch = batch_new();
    for (uint32_t done = 0, part; done < count; done += part) {
        uint32_t at = end->next + done;
        part = MIN(count - done, per_mirror - at % per_mirror);
        struct io io = {
            IO_WRITE, (uint64_t)(at % per_mirror) * BLOCK_BYTES, (uint64_t)part * BLOCK_BYTES,
            blocks,   blocks->data + (size_t)done * BLOCK_BYTES, 0};
        mirrors_request(&journal->row, end->first_mirror + at / per_mirror, batch, io, nodes);
    }
    end->next += count;

    result = nodes_run(journal->row.roster, batch, PATIENT);
    batch_free(batch);
    buffer_release(blocks);
    return result;
}

int journal_append(struct journal *journal, const uint8_t *record, size_t length)
{
    struct roster *roster = journal->row.roster;
    struct journal_end end = {.id = journal->id, .next = journal->next};
    struct node_set nodes = {0};
    unsigned version = roster_version(roster);

    int result = journal_write(journal, &end, record, length, &nodes);
    journal->next = end.next;
    if (result == 0)
        result = nodes_flush(roster, &nodes);
    return result == 0 && roster_version(roster) != version ? -EIO : result;
}

struct scan {
    struct journal *journal;
    uint32_t end;
    struct journal_key key;
    struct buffer *memory; /* the journal up to `end` as it is on disk, valid blocks only */
    struct found {
        uint64_t header;
        uint32_t copies; /* a bit for each in which the block is valid */
        bool readable;   /* in any copy, valid or not */
    } * found;
};

static uint8_t *block_of(const struct scan *scan, uint32_t block)
{
    return scan->memory->data + (size_t)block * BLOCK_BYTES;
}

static void take_block(struct scan *scan, unsigned copy, uint32_t number, const uint8_t *block)
{
    struct found *found = &scan->found[number];
    uint8_t opened[BLOCK_BYTES];

    found->readable = true;
    if (!journal_block_open(&scan->key, number, block, opened))
        return;
    if (!found->copies) {
        found->header = load64(opened + JOURNAL_HEADER_OFFSET);
        memcpy(block_of(scan, number), block, BLOCK_BYTES);
    }
    found->copies |= UINT32_C(1) << copy;
}

/* Takes what is valid from part of one copy. A read that fails is split, to find the bad sector. */
static int scan_range(struct scan *scan, const struct mirror *mirror, unsigned copy, uint32_t first,
                      uint32_t count)
{
    struct roster *roster = scan->journal->row.roster;
    struct buffer *bytes = buffer_new((size_t)count * BLOCK_BYTES);
    if (!bytes)
        return -ENOMEM;

    uint64_t offset = (uint64_t)(first % blocks_per_mirror(scan->journal)) * BLOCK_BYTES;
    struct io io = {IO_READ, offset, (uint64_t)count * BLOCK_BYTES, bytes, bytes->data, 0};
    int result = slot_read(roster, mirror->places[copy], io, PATIENT);
    for (uint32_t i = 0; result == 0 && i < count; i++)
        take_block(scan, copy, first + i, bytes->data + (size_t)i * BLOCK_BYTES);
    buffer_release(bytes);

    if (result == 0 || result == -ENOMEM)
        return result;
    if (count == 1 || !node_is_online(roster, mirror->places[copy].node))
        return 0;
    result = scan_range(scan, mirror, copy, first, count / 2);
    return result < 0 ? result
                      : scan_range(scan, mirror, copy, first + count / 2, count - count / 2);
}

static void scan_end(struct scan *scan)
{
    journal_key_clear(&scan->key);
    free(scan->found);
}

/* The caller ends the scan and releases `memory`, whatever the result. */
static int scan_blocks(struct scan *scan, struct journal *journal, uint32_t first, uint32_t end)
{
    uint32_t per_mirror = blocks_per_mirror(journal);

    *scan = (struct scan){journal,
                          end,
                          {0},
                          buffer_new((size_t)end * BLOCK_BYTES),
                          calloc(end + 1, sizeof *scan->found)};
    int result = scan->memory && scan->found
                     ? journal_key_init(&scan->key, journal->row.roster, journal->id)
                     : -ENOMEM;
    for (uint32_t count; result == 0 && first < end; first += count) {
        struct mirror mirror = mirrors_get(&journal->row, first / per_mirror);
        count = MIN(end - first, per_mirror - first % per_mirror);
        for (unsigned copy = 0; result == 0 && copy < mirror.count; copy++)
            result = scan_range(scan, &mirror, copy, first, count);
    }
    return result;
}

/* The length of the record at `first`; 0 if it is not whole, or -EIO if nobody can tell. */
static int64_t whole_record(const struct scan *scan, uint32_t first)
{
    if (!scan->found[first].copies)
        return scan->found[first].readable ? 0 : -EIO;

    uint64_t header = scan->found[first].header, count = blocks_for(scan->journal, header >> 32);
    if ((uint32_t)header != first || count > scan->end - first)
        return 0;
    for (uint32_t block = first; block < first + count; block++)
        if (!scan->found[block].copies || scan->found[block].header != header)
            return scan->found[block].readable ? 0 : -EIO;
    return (int64_t)(header >> 32);
}

/* Leaves a record where its first block was. */
static int join_payloads(struct scan *scan, uint32_t first, size_t count)
{
    size_t payload = payload_bytes(scan->journal);

    for (size_t i = 0; i < count; i++) {
        uint8_t *block = block_of(scan, first + i);
        if (!journal_block_open(&scan->key, first + i, block, block))
            return -EIO;
        memmove(block_of(scan, first) + i * payload, block + JOURNAL_PAYLOAD_OFFSET, payload);
    }
    return 0;
}

static int apply_all(struct scan *scan, int (*apply)(void *, const uint8_t *, size_t),
                     void *context)
{
    struct journal *journal = scan->journal;
    int64_t length = 0;

    while (journal->next < scan->end && (length = whole_record(scan, journal->next)) > 0) {
        size_t count = blocks_for(journal, length);

        int result = join_payloads(scan, journal->next, count);
        if (result == 0)
            result = apply(context, block_of(scan, journal->next), length);
        if (result < 0)
            return result;
        journal->last = journal->next;
        journal->next += count;
    }

    /* A record is begun only once the one before is durable, so only the last can be torn. */
    for (uint32_t block = journal->next; block < scan->end; block++)
        if (scan->found[block].copies && (uint32_t)scan->found[block].header != journal->next)
            return -EUCLEAN;
    return (int)MIN(length, 0);
}

int journal_replay(struct journal *journal, uint32_t end,
                   int (*apply)(void *, const uint8_t *, size_t), void *context,
                   struct buffer **memory)
{
    struct scan scan;
    int result = scan_blocks(&scan, journal, 0, MIN(end, total_blocks(journal)));

    if (result == 0)
        result = apply_all(&scan, apply, context);
    scan_end(&scan);
    *memory = scan.memory;
    return result == 0 && end != JOURNAL_OPEN && journal->next != end ? -EUCLEAN : result;
}

/* A block that is there already is left alone, since writing it again could tear it. */
static void request_lacking(const struct scan *scan, uint32_t block, struct batch *batch,
                            struct node_set *nodes)
{
    struct roster *roster = scan->journal->row.roster;
    uint32_t per_mirror = blocks_per_mirror(scan->journal);
    struct mirror mirror = mirrors_get(&scan->journal->row, block / per_mirror);

    for (unsigned copy = 0; copy < mirror.count; copy++) {
        struct place place = mirror.places[copy];
        uint64_t offset = slot_offset(roster, place.slot) + block % per_mirror * BLOCK_BYTES;
        if (!(scan->found[block].copies >> copy & 1))
            node_request(
                roster, batch, place.node,
                (struct io){IO_WRITE, offset, BLOCK_BYTES, scan->memory, block_of(scan, block), 0});
        bitset_add(nodes->bits, place.node);
    }
}

int journal_settle(struct journal *journal)
{
    struct batch *batch = batch_new();
    struct node_set nodes = {0};
    struct scan scan;

    int result = scan_blocks(&scan, journal, journal->last, journal->next);
    for (uint32_t block = journal->last; result == 0 && block < journal->next; block++) {
        if (scan.found[block].copies)
            request_lacking(&scan, block, batch, &nodes);
        else
            result = -EIO;
    }
    if (result == 0)
        result = nodes_run(journal->row.roster, batch, PATIENT);
    if (result == 0)
        result = nodes_flush(journal->row.roster, &nodes);
    for (size_t i = 0; result == 0 && i < mirrors_count(&journal->row); i++)
        result = mirrors_note_absences(&journal->row, i) ? 0 : -EIO;

    batch_free(batch);
    buffer_release(scan.memory);
    scan_end(&scan);
    return result;
}
