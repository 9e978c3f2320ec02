/* Reading a store's labels: which header, beat and root count, of the copies that it has. */
#include <errno.h>

#include "backend/node/label_layout.h"
#include "backend/node/root_cipher.h"
#include "base/text.h"
#include "base/wire.h"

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

    struct label other = {0};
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
