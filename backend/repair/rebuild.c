#include "backend/repair/rebuild.h"

#include "backend/repair/delegate.h"
#include "backend/stripe/damage.h"

static bool has_bit(uint64_t bits, unsigned bit)
{
    return bits >> bit & 1;
}

static bool is_move(const struct stripe *stripe, unsigned column, struct place target)
{
    struct place old = stripe->columns[column].place;
    return target.node != old.node || target.slot != old.slot;
}

/* The requests for a column's blocks: those that are good, and not already so at the target. */
static void request_blocks(const struct image *image, struct batch *batch, unsigned column,
                           struct place target)
{
    const struct pane *pane = &image->panes[column];
    struct roster *roster = image->stripe->roster;
    uint8_t mark = is_move(image->stripe, column, target) ? BLOCK_GOOD : BLOCK_COMPUTED;

    for (uint32_t start = 0, end; start < image->blocks; start = end + 1) {
        for (end = start; end < image->blocks && pane->states[end] & mark;)
            end++;
        size_t offset = (size_t)start * BLOCK_BYTES;
        if (end > start)
            node_request(roster, batch, target.node,
                         (struct io){IO_WRITE, slot_offset(roster, target.slot) + offset,
                                     (uint64_t)(end - start) * BLOCK_BYTES, pane->bytes,
                                     pane->bytes->data + offset, column});
    }
}

/* 1 if the column is whole, and `*table` is then its. The hash proves that it is what was first
 * written. */
static int request_column(const struct image *image, struct batch *batch, unsigned column,
                          struct place target, struct buffer **table)
{
    const struct stripe *stripe = image->stripe;
    uint64_t hash = stripe->columns[column].hash;

    if (!image_has_column(image, column)) {
        if (!is_move(stripe, column, target))
            request_blocks(image, batch, column, target);
        return 0;
    }

    /* The image has checked each block against the table, if it had a sound one. */
    *table = image->panes[column].table_bad ? NULL : buffer_hold(stripe->columns[column].table);
    if (!*table)
        *table = column_make_table(stripe, column, image->panes[column].bytes->data, &hash);
    if (!*table)
        return -ENOMEM;
    if (hash != stripe->columns[column].hash)
        return 0;
    request_blocks(image, batch, column, target);
    return 1;
}

/* Frees the batch, and takes each column that it could not write out of `*whole`. */
static int run_writes(struct roster *roster, struct batch *batch, uint64_t *whole)
{
    int result = nodes_run(roster, batch, PATIENT);

    for (size_t i = 0; result == 0 && i < batch_count(batch); i++)
        if (batch_result(batch, i) < 0)
            *whole &= ~(UINT64_C(1) << request_tag(batch, i));
    batch_free(batch);
    return result;
}

/*
 * The tables go second. Sent with the columns, they would overtake those, being short, and a disk
 * would then write each column from its end backwards. `tables` are the caller's to release.
 */
static int write_columns(const struct image *image, uint64_t columns, const struct place *targets,
                         struct buffer **tables, uint64_t *whole)
{
    const struct stripe *stripe = image->stripe;
    struct batch *batch = batch_new();

    for (; columns; columns &= columns - 1) {
        unsigned i = __builtin_ctzll(columns);
        int result = request_column(image, batch, i, targets[i], &tables[i]);
        if (result < 0) {
            batch_free(batch);
            return result;
        }
        *whole |= (uint64_t)result << i;
    }
    int result = run_writes(stripe->roster, batch, whole);
    if (result < 0)
        return result;

    batch = batch_new();
    for (uint64_t left = *whole; left; left &= left - 1) {
        unsigned i = __builtin_ctzll(left);
        struct io io = column_table_io(stripe, IO_WRITE, targets[i].slot, tables[i]);
        io.tag = i;
        node_request(stripe->roster, batch, targets[i].node, io);
    }
    return run_writes(stripe->roster, batch, whole);
}

int rebuild_record(struct stripes *stripes, const struct stripe *stripe, uint64_t columns,
                   const struct place *targets, const unsigned *lives, uint64_t *recorded)
{
    *recorded = 0;
    for (; columns; columns &= columns - 1) {
        unsigned i = __builtin_ctzll(columns);
        struct rewritten column = {targets[i], lives[i], stripe->columns[i].hash};
        int result = stripes_rewrote(stripes, stripe, i, &column);
        if (result < 0)
            return result;
        *recorded |= UINT64_C(1) << i;
    }
    return 0;
}

int rebuild_write(struct stripes *stripes, struct image *image, uint64_t columns,
                  const struct place *targets, uint64_t *written)
{
    const struct stripe *stripe = image->stripe;
    unsigned count = stripe->codec->shape->columns, lives[CODE_MAX_COLUMNS];
    struct buffer *tables[CODE_MAX_COLUMNS] = {0};
    uint64_t whole = 0;

    for (unsigned i = 0; i < count; i++)
        lives[i] = node_life(stripe->roster, targets[i].node);
    int result = write_columns(image, columns, targets, tables, &whole);
    for (unsigned i = 0; i < count; i++)
        buffer_release(tables[i]);

    *written = 0;
    return result < 0 ? result : rebuild_record(stripes, stripe, whole, targets, lives, written);
}

struct remote_order rebuild_order(const struct rebuild *rebuild)
{
    return (struct remote_order){.stripe = rebuild->stripe,
                                 .targets = rebuild->targets,
                                 .request = {.symbol_bytes = rebuild->stripe->symbol_bytes,
                                             .turn = rebuild->stripe->id,
                                             .preference = rebuild->preference},
                                 .rates = rebuild->rates};
}

/* NULL if memory is short. */
static struct image *image_for(struct rebuild *rebuild, bool estimate)
{
    struct remote_order order = rebuild_order(rebuild);
    struct image *image;
    if (image_of_columns(rebuild->stripe, &image) < 0)
        return NULL;

    order.imagined = estimate;
    image->preference = rebuild->preference;
    if (remote_lay_out_here(&order, &rebuild->siting))
        image->network = &rebuild->siting.network;
    for (unsigned i = 0; i < image->codec->shape->columns; i++) {
        if (has_bit(rebuild->left, i) && image_want_column(image, i) < 0) {
            image_free(image);
            return NULL;
        }
    }
    return image;
}

/* What a decode would have read, with the helpers' tables if the image has read those. */
static uint64_t decode_bytes(const struct image *image, bool tables)
{
    const struct image_costs *costs = &image->costs;
    uint64_t column = stripe_column_bytes(image->stripe), table = table_bytes_for(column);
    if (!tables)
        return costs->decode_read;

    /* How many of them it takes is known only if it is no better or worse. */
    uint64_t decode = costs->decode_read + divide_up(costs->decode_read, column) * table;
    bool alike = costs->read <= costs->decode_read + image->codec->shape->columns * table;
    return alike ? MAX(decode, costs->read) : decode;
}

static void account(const struct image *image, uint64_t columns, bool tables,
                    struct repair_totals *totals)
{
    const struct stripe *stripe = image->stripe;
    const struct image_costs *costs = &image->costs;
    uint64_t each = stripe_column_bytes(stripe) + table_bytes_for(stripe_column_bytes(stripe));
    uint64_t copied = __builtin_popcountll(columns & ~stripe_lost_columns(stripe)) * each;

    totals->rebuilt_bytes += __builtin_popcountll(columns) * each;
    totals->copied_bytes += copied;
    totals->disk_read_bytes += costs->read;
    totals->decode_read_bytes += MAX(decode_bytes(image, tables), MIN(copied, costs->read));
    totals->link_bytes += costs->link + copied;
    totals->cross_rack_bytes += costs->cross_rack;
    if (costs->computed)
        totals->methods[costs->method]++;
}

static uint64_t memory_to_write(const struct rebuild *rebuild)
{
    return __builtin_popcountll(rebuild->left) * (uint64_t)stripe_column_bytes(rebuild->stripe);
}

/* An image that meets bad blocks may come to hold every column. */
static uint64_t memory_to_read(const struct rebuild *rebuild)
{
    const struct stripe *stripe = rebuild->stripe;

    if (rebuild->shortcut)
        return memory_to_write(rebuild) + shortcut_memory(rebuild->shortcut);
    return stripe->codec->shape->columns * (uint64_t)stripe_column_bytes(stripe);
}

static void prepare_here(struct rebuild *rebuild)
{
    rebuild->image = image_for(rebuild, false);
    rebuild->shortcut = rebuild->image ? shortcut_new(rebuild->image) : NULL;
    flight_start(rebuild->flights, &rebuild->flight, memory_to_read(rebuild));
    if (rebuild->shortcut)
        shortcut_start(rebuild->shortcut, rebuild->flights ? &rebuild->flights->turns : NULL);
}

/* Once it has its work and its targets. */
static void prepare(struct rebuild *rebuild)
{
    struct stripe *stripe = rebuild->stripe;

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++) {
        unsigned node = rebuild->targets[i].node;
        if (has_bit(rebuild->work.ready, i) && roster_node(stripe->roster, node).rotating)
            bitset_add(rebuild->flight.disks.bits, node);
    }
    rebuild->left = rebuild->work.ready;
    rebuild->delegated = delegate_is_possible(rebuild);
    if (!rebuild->delegated)
        prepare_here(rebuild);
}

void rebuild_begin(struct rebuild *rebuild, struct target_rules *rules)
{
    rebuild->work = targets_take(rebuild->stripe, rules, rebuild->targets);
    if (rebuild->work.ready)
        prepare(rebuild);
}

static int reserve_targets(const struct rebuild *rebuild)
{
    const struct stripe *stripe = rebuild->stripe;
    struct place fresh[CODE_MAX_COLUMNS];
    size_t count = 0;

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        if (is_move(stripe, i, rebuild->targets[i]))
            fresh[count++] = rebuild->targets[i];
    return count ? slots_reserve(stripe->roster, fresh, count) : 0;
}

/* If it fails, the stripe gets in line again, since the long way takes more memory. */
static bool take_shortcut(struct rebuild *rebuild)
{
    if (!rebuild->shortcut)
        return false;

    bool arrived = shortcut_finish(rebuild->shortcut);
    shortcut_free(rebuild->shortcut);
    rebuild->shortcut = NULL;
    if (arrived)
        return true;
    flight_end(rebuild->flights, &rebuild->flight);
    flight_start(rebuild->flights, &rebuild->flight, memory_to_read(rebuild));
    return false;
}

/* Whatever could be obtained is written, even if that is not all. */
static int read_and_write(struct rebuild *rebuild, struct repair_totals *totals)
{
    struct stripe *stripe = rebuild->stripe;
    struct image *image = rebuild->image;
    uint64_t written = 0;

    bool by_shortcut = take_shortcut(rebuild);
    int obtained = by_shortcut ? 0 : image_obtain(image);
    if (obtained == -ENOMEM)
        return obtained;

    image_trim(image);
    flight_await_disks(rebuild->flights, &rebuild->flight, memory_to_write(rebuild));
    int result = rebuild_write(stripe->owner, image, rebuild->left, rebuild->targets, &written);
    rebuild->left &= ~written;
    account(image, written, !by_shortcut, totals);
    if (obtained == -EIO || image->troubled)
        damage_suspect(stripe->owner, stripe->id, 0, stripe->length);
    return result < 0 ? result : obtained;
}

/* After prepare_here(), which it undoes. With an error for `result`, it does no more than that. */
static int finish_here(struct rebuild *rebuild, int result, struct repair_totals *totals)
{
    if (result == 0)
        result = rebuild->image ? read_and_write(rebuild, totals) : -ENOMEM;
    shortcut_free(rebuild->shortcut);
    image_free(rebuild->image);
    flight_end(rebuild->flights, &rebuild->flight);
    return result;
}

static int write_anywhere(struct rebuild *rebuild, struct repair_totals *totals)
{
    int result = reserve_targets(rebuild);

    totals->stripes += result == 0;
    if (!rebuild->delegated)
        return finish_here(rebuild, result, totals);
    if (result < 0 || (result = delegate_rebuild(rebuild, totals)) < 0 || !rebuild->left)
        return result;
    prepare_here(rebuild);
    return finish_here(rebuild, 0, totals);
}

static int carry_out(struct rebuild *rebuild, struct repair_totals *totals)
{
    const struct stripe *stripe = rebuild->stripe;
    uint64_t wire = nodes_wire_bytes();

    int result = write_anywhere(rebuild, totals);
    totals_count_wire(totals, wire);
    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        if (is_move(stripe, i, rebuild->targets[i]) && has_bit(rebuild->left, i))
            slots_release(stripe->roster, &rebuild->targets[i], 1, false);
    if (result == -ESTALE || result == -ECANCELED)
        return 0; /* it has been deleted or moved meanwhile, or is left to the next mount */
    if (!rebuild->left)
        return result;
    totals->failed_stripes++;
    return result < 0 ? result : -EIO;
}

int rebuild_finish(struct rebuild *rebuild, struct repair_totals *totals)
{
    int result = rebuild->work.ready ? carry_out(rebuild, totals) : 0;
    return result == 0 && rebuild->work.without_room ? -ENOSPC : result;
}

int rebuild_move(struct stripe *stripe, unsigned column, unsigned node,
                 struct repair_totals *totals)
{
    struct rebuild rebuild = {.stripe = stripe, .work.ready = UINT64_C(1) << column};

    int result = targets_take_on(stripe, column, node, rebuild.targets);
    if (result < 0)
        return result;
    prepare(&rebuild);
    return carry_out(&rebuild, totals);
}

int rebuild_estimate(struct stripe *stripe, uint64_t columns,
                     const struct plan_preference *preference, struct repair_totals *totals)
{
    struct rebuild rebuild = {.stripe = stripe, .preference = *preference, .left = columns};

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        rebuild.targets[i] = stripe->columns[i].place;
    if (delegate_is_possible(&rebuild) && delegate_estimate(&rebuild, totals) == 0) {
        totals->stripes++;
        return 0;
    }
    struct image *image = image_for(&rebuild, true);
    if (!image)
        return -ENOMEM;

    int result = image_estimate(image);
    if (result == 0) {
        uint64_t copied = totals->copied_bytes;
        account(image, columns, false, totals);
        totals->stripes++;

        /* A copy comes here, and leaves again. */
        copied = totals->copied_bytes - copied;
        uint64_t wire = image->network ? image->costs.link + 2 * copied : 0;
        totals->wire_bytes += wire;
        totals->wire_bytes_here += wire;
    }
    totals->failed_stripes += result == -EIO;
    image_free(image);
    return result == -EIO ? 0 : result;
}
