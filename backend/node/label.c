#include "backend/node/label.h"
#include "backend/job/digest.h"

#include <errno.h>

#include "backend/node/root_cipher.h"
#include "base/text.h"
#include "base/wire.h"

#define HEADER_MAGIC "MENDFS\r\n"
#define ROOT_MAGIC "MENDROOT"
#define BEAT_MAGIC "MENDBEAT"
#define BEAT_OFFSET BLOCK_BYTES
#define KEYRING_OFFSET 256
#define KNOWN_FEATURES (FEATURE_LEDGER | FEATURE_ENCRYPTED)

/* A store may lack this much of its node, or this share if that is more. */
#define TOLERATED_LOSS (4 * MIB)
#define TOLERATED_SHARE 16

enum {
    ENDS = 2,
    PLACES = 2
};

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

static uint64_t end_offset(uint64_t node_size, unsigned end)
{
    return end ? node_size - LABEL_BYTES : 0;
}

static uint64_t place_offset(uint64_t node_size, unsigned end, unsigned place)
{
    return end_offset(node_size, end) + 2 * BLOCK_BYTES + place * ROOT_PLACE_BYTES;
}

/*
 * Headers, beats and envelopes start alike: a magic number, then a checksum of all that follows it.
 */
static uint64_t sum_after_prefix(const uint8_t *bytes, size_t length, uint64_t seed)
{
    return checksum(bytes + 16, length - 16, seed);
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

/* One of several reads that go out together, so that a distant store is waited for only once. */
struct range {
    uint64_t offset;
    size_t length;         /* 0 leaves it as it is */
    struct buffer *buffer; /* the caller's to release. NULL after an error */
    int result;
};

static void read_ranges(struct store *store, struct range *ranges, size_t count, uint64_t patience)
{
    struct batch *batch = batch_new();

    for (size_t i = 0; i < count; i++) {
        struct range *range = &ranges[i];
        if (range->length == 0)
            continue;
        bool held = store_holds(store, range->offset, range->length);
        buffer_release(range->buffer);
        range->buffer = held ? buffer_new(range->length) : NULL;
        range->result = held ? -ENOMEM : -ENODATA;
        if (range->buffer)
            batch_add(batch, store,
                      &(struct io){IO_READ, range->offset, range->length, range->buffer,
                                   range->buffer->data, i});
    }
    bool ran = batch_run(batch, patience) == 0;
    for (size_t i = 0; ran && i < batch_count(batch); i++) {
        int result = batch_result(batch, i);
        ranges[batch_io(batch, i)->tag].result = result == -EINPROGRESS ? -ETIMEDOUT : result;
    }
    batch_free(batch);
    for (size_t i = 0; i < count; i++) {
        if (ranges[i].result < 0) {
            buffer_release(ranges[i].buffer);
            ranges[i].buffer = NULL;
        }
    }
}

static struct range read_block(struct store *store, uint64_t offset, uint64_t patience)
{
    struct range block = {.offset = offset, .length = BLOCK_BYTES};
    read_ranges(store, &block, 1, patience);
    return block;
}

/* Errors after which it is pointless, or wrong, to try the next copy. */
static bool is_final(int result)
{
    return result == -ENOMEM || result == -ETIMEDOUT || result == -EPROTO;
}

static int take_header(const struct range *block, struct label *label, struct error *error)
{
    if (block->result == -ENODATA)
        return fail(error, -ENODATA, "it has no mendfs label");
    if (!block->buffer)
        return fail(error, block->result, "its label cannot be read: %s", strerror(-block->result));
    return label_decode(block->buffer->data, label, error);
}

static int read_headers(struct store *store, const struct range *first, uint64_t patience,
                        struct labels *out, struct error *error)
{
    int front = take_header(first, &out->label, error);
    if (is_final(front))
        return front;
    if (front == 0 && store->elastic && store->size != out->label.size)
        store->size = out->label.size;
    if (front == 0 && !label_suits_store(out->label.size, store->size))
        return fail(error, -ENODEV,
                    "it has shrunk from %s to %s; give it its size back, or use `mendfs replace`",
                    size_text(out->label.size).text, size_text(store->size).text);
    if (front == 0 && !store->elastic)
        store->node_size = out->label.size;

    struct label other;
    struct error other_error;
    uint64_t size = store->node_size ? store->node_size : store->size;
    struct range last = read_block(store, end_offset(size, 1), patience);
    int back = take_header(&last, &other, &other_error);
    buffer_release(last.buffer);
    if (is_final(back))
        return fail(error, back, "%s", other_error.text);
    if (front == 0) {
        bool paired = back == 0 && memcmp(other.node, out->label.node, UUID_BYTES) == 0;
        out->flaws += !paired && store_holds(store, end_offset(size, 1), BLOCK_BYTES);
        out->back_keys = paired ? other.keys : out->label.keys;
        return 0;
    }

    /* A label at the end of a disk may be that of its last partition. */
    if (front == -ENODATA && back == -EBADMSG)
        return fail(error, back, "%s", other_error.text);
    if (back < 0 || (!store->elastic && other.size != size))
        return front;
    out->label = other;
    out->back_keys = other.keys;
    out->flaws++;
    out->front_lost = true;
    if (store->elastic && store->size != other.size)
        store->size = other.size;
    return 0;
}

static int take_beat(const struct range *range, const struct label *label, struct beat *out)
{
    const struct buffer *block = range->buffer;
    struct beat beat = *out = (struct beat){0};
    if (!block)
        return is_final(range->result) || range->result == -ENODEV ? range->result : 0;

    struct wire wire = wire_over(block->data + 16, BLOCK_BYTES - 16);
    beat.pulse = wire_get(&wire, 8);
    beat.owner = wire_get(&wire, 8);
    beat.epoch = wire_get(&wire, 4);
    beat.lease = wire_get(&wire, 4) * MILLISECOND;
    beat.process = wire_get(&wire, 4);
    wire_get_text(&wire, beat.host, sizeof beat.host);
    if (memcmp(block->data, BEAT_MAGIC, 8) == 0 && !wire.overrun && beat.lease <= LONGEST_LEASE &&
        load64(block->data + 8) ==
            sum_after_prefix(block->data, BLOCK_BYTES, label_pool_seed(label)))
        *out = beat;
    return 0;
}

int beat_read(struct store *store, const struct label *label, uint64_t patience, struct beat *out)
{
    struct range block = read_block(store, BEAT_OFFSET, patience);
    int result = take_beat(&block, label, out);

    buffer_release(block.buffer);
    return result;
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

static size_t envelope_bytes(const struct envelope *envelope)
{
    return round_up(ROOT_ENVELOPE_BYTES + envelope->body_length, BLOCK_BYTES);
}

/* From its first block. False if that is not a root's. */
static bool open_envelope(const struct range *range, struct envelope *root)
{
    *root = (struct envelope){.buffer = range->buffer};
    if (!range->buffer)
        return false;

    struct wire wire = wire_over(root->buffer->data + 16, 16);
    root->generation = wire_get(&wire, 8);
    root->promise = wire_get(&wire, 4);
    root->body_length = wire_get(&wire, 4);
    return memcmp(root->buffer->data, ROOT_MAGIC, 8) == 0 && root->body_length <= ROOT_MAX_BODY;
}

/* Reads the first block of each, and then all of those that are longer. */
static void read_places(struct store *store, const struct label *label, uint64_t patience,
                        struct range *places)
{
    bool hangs = false;

    for (unsigned i = 0; i < ENDS * PLACES; i++)
        places[i] = (struct range){.offset = place_offset(label->size, i / PLACES, i % PLACES),
                                   .length = BLOCK_BYTES};
    read_ranges(store, places, ENDS * PLACES, patience);
    for (unsigned i = 0; i < ENDS * PLACES; i++) {
        struct envelope root;
        bool longer = open_envelope(&places[i], &root) && envelope_bytes(&root) > BLOCK_BYTES;
        places[i].length = longer ? envelope_bytes(&root) : 0;
        hangs |= is_final(places[i].result);
    }
    if (!hangs)
        read_ranges(store, places, ENDS * PLACES, patience);
}

/* The root takes over the buffer, even if it is not sound. */
static bool take_root(const struct range *place, const struct label *label, struct envelope *root)
{
    size_t length = MAX(place->length, BLOCK_BYTES);

    return open_envelope(place, root) && envelope_bytes(root) == length &&
           load64(root->buffer->data + 8) ==
               sum_after_prefix(root->buffer->data, length, label_pool_seed(label));
}

static int compare_roots(const struct envelope *a, const struct envelope *b)
{
    if (a->generation != b->generation)
        return a->generation < b->generation ? -1 : 1;
    return (a->promise > b->promise) - (a->promise < b->promise);
}

static void note_own(struct signature_area *area, uint64_t offset, uint64_t length)
{
    area->own[area->own_count++] = (struct byte_range){offset, length};
}

/* Of two that have the same generation. In an encrypted pool, one may be forged. */
static bool are_alike(const struct label *label, const struct envelope *a, const struct envelope *b)
{
    return !(label->features & FEATURE_ENCRYPTED) ||
           (a->body_length == b->body_length &&
            memcmp(envelope_body(a), envelope_body(b), a->body_length) == 0);
}

/* With `master`, only those count that it vouches for. */
static int read_roots(struct store *store, const struct key *master, uint64_t patience,
                      struct labels *out, struct signature_area *area)
{
    int result = 0;
    struct range places[ENDS * PLACES];
    unsigned copies = 0;

    read_places(store, &out->label, patience, places);
    for (unsigned i = 0; i < ENDS * PLACES; i++) {
        if (!is_final(places[i].result))
            continue;
        for (unsigned other = 0; other < ENDS * PLACES; other++)
            buffer_release(places[other].buffer);
        return places[i].result;
    }

    for (unsigned i = 0; i < ENDS * PLACES; i++) {
        struct envelope root;
        bool sound = take_root(&places[i], &out->label, &root);
        int verdict = sound && master ? envelope_check(&root, master) : 0;
        result = verdict == -ENOMEM ? verdict : result;
        int order = !sound || verdict < 0 ? -1
                    : out->newest.buffer  ? compare_roots(&root, &out->newest)
                                          : 1;

        if (sound && places[i].offset < LABEL_BYTES)
            note_own(area, places[i].offset, envelope_bytes(&root));
        if (order > 0) {
            buffer_release(out->newest.buffer);
            out->newest = root;
            out->place = i % PLACES;
            copies = 1;
            continue;
        }
        copies += order == 0 && are_alike(&out->label, &root, &out->newest);
        buffer_release(root.buffer);
    }

    bool back_fits = store_holds(store, place_offset(out->label.size, 1, out->place),
                                 envelope_bytes(&out->newest));
    out->flaws += excess(back_fits ? ENDS : 1, copies);
    return result;
}

static uint64_t end_of_slots(const struct label *label)
{
    return LABEL_BYTES +
           slots_in(label->size, label->column_bytes) * slot_bytes_for(label->column_bytes);
}

static int read_foreign(struct store *store, uint64_t patience, struct labels *out,
                        struct signature_area *area)
{
    if (store->elastic || !store->ops->inspect)
        return 0;

    area->slots_end = end_of_slots(&out->label);
    area->intact = out->flaws == 0;
    if (!out->front_lost)
        note_own(area, 0, BLOCK_BYTES);
    if (out->beat.pulse)
        note_own(area, BEAT_OFFSET, BLOCK_BYTES);
    return signature_on_node(store, area, patience, out->foreign);
}

static int read_labels(struct store *store, bool with_foreign, uint64_t patience,
                       struct labels *out, struct error *error)
{
    *out = (struct labels){0};
    if (store->size < 2 * LABEL_BYTES)
        return fail(error, -ENODATA, "it has no mendfs label");

    /* The beat comes before the roots: if its writer had let go by then, they are its last. */
    struct range start[] = {{.length = BLOCK_BYTES},
                            {.offset = BEAT_OFFSET, .length = BLOCK_BYTES}};
    read_ranges(store, start, LENGTH(start), patience);
    int headers = read_headers(store, &start[0], patience, out, error);
    int result = headers < 0 ? headers : take_beat(&start[1], &out->label, &out->beat);
    buffer_release(start[0].buffer);
    buffer_release(start[1].buffer);
    if (headers < 0)
        return headers;

    struct signature_area area = {0};
    if (result == 0)
        result = read_roots(store, NULL, patience, out, &area);
    if (result == 0 && with_foreign)
        result = read_foreign(store, patience, out, &area);
    if (result < 0) {
        buffer_release(out->newest.buffer);
        out->newest.buffer = NULL;
        return fail(error, result, "its label cannot be read: %s", strerror(-result));
    }
    return 0;
}

int labels_read(struct store *store, uint64_t patience, struct labels *out, struct error *error)
{
    return read_labels(store, true, patience, out, error);
}

int labels_peek(struct store *store, uint64_t patience, struct labels *out)
{
    return read_labels(store, false, patience, out, NULL);
}

int labels_authenticate(struct store *store, const struct key *master, uint64_t patience,
                        struct labels *labels)
{
    int result = master && labels->newest.buffer ? envelope_check(&labels->newest, master) : 0;
    if (result != -EBADMSG)
        return result;

    unsigned flaws = labels->flaws;
    buffer_release(labels->newest.buffer);
    labels->newest = (struct envelope){0};
    result = read_roots(store, master, patience, labels, &(struct signature_area){0});
    labels->flaws = flaws + 1;
    return result < 0 ? result : 1;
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
        if (!digest_is_blank(store, (struct byte_range){end_offset(size, end), LABEL_BYTES}, NULL,
                             0))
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
