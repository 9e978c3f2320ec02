#include "backend/node/label.h"

#include <errno.h>

#include "backend/job/digest.h"
#include "backend/node/label_layout.h"
#include "base/wire.h"

#define HEADER_MAGIC "MENDFS\r\n"
#define KEYRING_OFFSET 256
#define KNOWN_FEATURES (FEATURE_LEDGER | FEATURE_ENCRYPTED)

/* A store may lack this much of its node, or this share if that is more. */
#define TOLERATED_LOSS (4 * MIB)
#define TOLERATED_SHARE 16

uint64_t label_pool_seed(const struct label *label)
{
    return checksum(label->pool, UUID_BYTES, 0);
}

uint64_t table_bytes_for(uint32_t column_bytes)
{
    return round_up((uint64_t)column_bytes / BLOCK_BYTES * 8, BLOCK_BYTES);
}

uint64_t slot_bytes_for(uint32_t column_bytes)
{
    return column_bytes + table_bytes_for(column_bytes);
}

uint32_t slots_in(uint64_t node_size, uint32_t column_bytes)
{
    return MIN(excess(node_size, 2 * LABEL_BYTES) / slot_bytes_for(column_bytes), INT32_MAX);
}

bool label_suits_store(uint64_t node_size, uint64_t store_size)
{
    return excess(node_size, store_size) <= MAX(TOLERATED_LOSS, node_size / TOLERATED_SHARE);
}

static void label_encode(const struct label *label, uint8_t block[BLOCK_BYTES])
{
    struct wire wire = wire_over(block, BLOCK_BYTES);

    wire_put_bytes(&wire, HEADER_MAGIC, 8);
    wire_put(&wire, 8, 0);
    wire_put(&wire, 4, FORMAT_VERSION);
    wire_put(&wire, 4, label->column_bytes);
    wire_put(&wire, 8, label->features);
    wire_put(&wire, 8, label->size);
    wire_put_bytes(&wire, label->pool, UUID_BYTES);
    wire_put_bytes(&wire, label->node, UUID_BYTES);
    wire_put_text(&wire, label->name);

    wire = wire_over(block + KEYRING_OFFSET, BLOCK_BYTES - KEYRING_OFFSET);
    keyring_encode(&label->keys, &wire);
    store64(block + 8, sum_after_prefix(block, BLOCK_BYTES, 0));
}

int label_decode(const uint8_t block[BLOCK_BYTES], struct label *label, struct error *error)
{
    if (memcmp(block, HEADER_MAGIC, 8) != 0)
        return fail(error, -ENODATA, "it has no mendfs label");
    if (load64(block + 8) != sum_after_prefix(block, BLOCK_BYTES, 0))
        return fail(error, -EBADMSG, "its mendfs label is damaged");

    struct wire wire = wire_over(block + 16, BLOCK_BYTES - 16);
    unsigned version = wire_get(&wire, 4);
    *label = (struct label){.column_bytes = wire_get(&wire, 4)};
    label->features = wire_get(&wire, 8);
    uint64_t unknown = label->features & ~KNOWN_FEATURES;
    label->size = wire_get(&wire, 8);
    wire_get_bytes(&wire, label->pool, UUID_BYTES);
    wire_get_bytes(&wire, label->node, UUID_BYTES);
    wire_get_text(&wire, label->name, sizeof label->name);

    if (version != FORMAT_VERSION)
        return fail(error, -EPROTO, "it has format version %u, and this mendfs knows only %u",
                    version, FORMAT_VERSION);
    if (unknown)
        return fail(error, -EPROTO, "it uses features (%#jx) that need a later mendfs",
                    (uintmax_t)unknown);
    if (wire.overrun || label->size % BLOCK_BYTES || label->size < 2 * LABEL_BYTES ||
        label->size > INT64_MAX || label->column_bytes % BLOCK_BYTES ||
        label->column_bytes < 2 * BLOCK_BYTES || label->column_bytes > LARGEST_COLUMN)
        return fail(error, -EBADMSG, "its mendfs label is damaged");

    wire = wire_over(block + KEYRING_OFFSET, BLOCK_BYTES - KEYRING_OFFSET);
    if (label->features & FEATURE_ENCRYPTED && !keyring_decode(&wire, &label->keys))
        return fail(error, -EBADMSG,
                    "the key slots in its label are damaged, or ask for too much time or memory");
    return 0;
}

static void beat_encode(const struct beat *beat, const struct label *label,
                        uint8_t block[BLOCK_BYTES])
{
    struct wire wire = wire_over(block, BLOCK_BYTES);

    wire_put_bytes(&wire, BEAT_MAGIC, 8);
    wire_put(&wire, 8, 0);
    wire_put(&wire, 8, beat->pulse);
    wire_put(&wire, 8, beat->owner);
    wire_put(&wire, 4, beat->epoch);
    wire_put(&wire, 4, beat->lease / MILLISECOND);
    wire_put(&wire, 4, beat->process);
    wire_put_text(&wire, beat->host);
    store64(block + 8, sum_after_prefix(block, BLOCK_BYTES, label_pool_seed(label)));
}

int beat_request(struct batch *batch, struct store *store, const struct label *label,
                 const struct beat *beat)
{
    struct buffer *block = buffer_zeroed(BLOCK_BYTES);
    if (!block)
        return -ENOMEM;

    beat_encode(beat, label, block->data);
    batch_add(batch, store,
              &(struct io){IO_WRITE, BEAT_OFFSET, BLOCK_BYTES, block, block->data, 0});
    buffer_release(block);
    return 0;
}

static int flush(struct store *store, uint64_t patience)
{
    struct batch *batch = batch_new();
    batch_add(batch, store, &(struct io){.kind = IO_FLUSH});
    return batch_finish(batch, patience);
}

/* Writes as much as the store has room for, and flushes. */
static int write_durably(struct store *store, uint64_t offset, struct buffer *buffer, size_t length,
                         uint64_t patience)
{
    length = MIN(length, excess(store->size, offset));
    if (length == 0)
        return 0;

    struct batch *batch = batch_new();
    batch_add(batch, store, &(struct io){IO_WRITE, offset, length, buffer, buffer->data, 0});
    int result = batch_finish(batch, patience);
    return result < 0 ? result : flush(store, patience);
}

/* Takes the buffer. One end at a time, so that a power cut cannot tear both. */
static int write_ends(struct store *store, uint64_t size, struct buffer *buffer, size_t length,
                      uint64_t patience)
{
    int result = buffer ? 0 : -ENOMEM;

    for (unsigned end = 0; result == 0 && end < ENDS; end++)
        result = write_durably(store, end_offset(size, end), buffer, length, patience);
    buffer_release(buffer);
    return result;
}

/* A new disk is blank already, and its host can tell without being sent two MiB of zeros. */
static int clear_ends(struct store *store, uint64_t size, uint64_t patience)
{
    for (unsigned end = 0; end < ENDS; end++)
        if (!digest_is_blank(store, (struct byte_range){end_offset(size, end), LABEL_BYTES}))
            return write_ends(store, size, buffer_zeroed(LABEL_BYTES), LABEL_BYTES, patience);
    return flush(store, patience);
}

int labels_write(struct store *store, const struct label *label, bool fresh, uint64_t patience)
{
    /* Old roots go first: under the new header they could pass for this node's own. */
    int result = fresh ? clear_ends(store, label->size, patience) : 0;
    if (result < 0)
        return result;

    struct buffer *block = buffer_zeroed(BLOCK_BYTES);
    if (block)
        label_encode(label, block->data);
    return write_ends(store, label->size, block, BLOCK_BYTES, patience);
}

/* What lies past the node, or past the slots of one whose back label is cut off. */
static int clear_tail(struct store *store, const struct label *label, uint64_t patience)
{
    bool has_back = store_holds(store, end_offset(label->size, 1), BLOCK_BYTES);
    uint64_t start = MAX(has_back ? label->size : end_of_slots(label), store->size - LABEL_BYTES);
    struct buffer *zeros = buffer_zeroed(LABEL_BYTES);

    int result = zeros ? write_durably(store, start, zeros, LABEL_BYTES, patience) : -ENOMEM;
    buffer_release(zeros);
    return result;
}

static int rewrite_end(struct store *store, const struct labels *labels, unsigned end,
                       uint64_t patience)
{
    const struct label *label = &labels->label;
    struct buffer *whole = buffer_zeroed(LABEL_BYTES);
    if (!whole)
        return -ENOMEM;

    label_encode(label, whole->data);
    if (end == 0 && labels->beat.pulse)
        beat_encode(&labels->beat, label, whole->data + BEAT_OFFSET);
    if (labels->newest.buffer)
        memcpy(whole->data + place_offset(label->size, 0, labels->place),
               labels->newest.buffer->data, envelope_bytes(&labels->newest));
    int result = write_durably(store, end_offset(label->size, end), whole, LABEL_BYTES, patience);
    buffer_release(whole);
    return result;
}

int labels_reclaim(struct store *store, const struct labels *labels, uint64_t patience)
{
    /* The end by which the node was known goes last, when the other one can stand in for it. */
    unsigned known = labels->front_lost;
    int result = clear_tail(store, &labels->label, patience);

    if (result == 0)
        result = rewrite_end(store, labels, !known, patience);
    return result < 0 ? result : rewrite_end(store, labels, known, patience);
}

int labels_erase(struct store *store, const struct label *label, uint64_t patience)
{
    return write_ends(store, label->size, buffer_zeroed(LABEL_BYTES), LABEL_BYTES, patience);
}

void envelope_seal(struct envelope *envelope, const struct label *label)
{
    uint8_t *bytes = envelope->buffer->data;
    size_t used = ROOT_ENVELOPE_BYTES + envelope->body_length;
    size_t length = round_up(used, BLOCK_BYTES);
    struct wire wire = wire_over(bytes, ROOT_ENVELOPE_BYTES);

    wire_put_bytes(&wire, ROOT_MAGIC, 8);
    wire_put(&wire, 8, 0);
    wire_put(&wire, 8, envelope->generation);
    wire_put(&wire, 4, envelope->promise);
    wire_put(&wire, 4, envelope->body_length);
    memset(bytes + used, 0, length - used);
    store64(bytes + 8, sum_after_prefix(bytes, length, label_pool_seed(label)));
}

struct io envelope_write(const struct envelope *envelope, uint64_t node_size, unsigned end,
                         unsigned place)
{
    return (struct io){
        .kind = IO_WRITE,
        .offset = place_offset(node_size, end, place),
        .length = envelope_bytes(envelope),
        .buffer = envelope->buffer,
        .data = envelope->buffer->data,
    };
}
