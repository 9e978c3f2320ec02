#include "backend/repair/rebuild.h"

#include "backend/stripe/damage.h"

static void totals_combine(struct repair_totals *sum, const struct repair_totals *other,
                           uint64_t sign)
{
    sum->rebuilt_bytes += sign * other->rebuilt_bytes;
    sum->copied_bytes += sign * other->copied_bytes;
    sum->disk_read_bytes += sign * other->disk_read_bytes;
    sum->decode_read_bytes += sign * other->decode_read_bytes;
    sum->link_bytes += sign * other->link_bytes;
    sum->cross_rack_bytes += sign * other->cross_rack_bytes;
    sum->stripes += sign * other->stripes;
    sum->failed_stripes += sign * other->failed_stripes;
    for (int method = 0; method < METHOD_COUNT; method++)
        sum->methods[method] += sign * other->methods[method];
}

void totals_add(struct repair_totals *sum, const struct repair_totals *more)
{
    totals_combine(sum, more, 1);
}

void totals_subtract(struct repair_totals *sum, const struct repair_totals *earlier)
{
    totals_combine(sum, earlier, UINT64_MAX);
}

static bool has_bit(uint64_t bits, unsigned bit)
{
    return bits >> bit & 1;
}

/* `places` has the stripe's columns as they will be. `others` is scratch space. */
static struct vacancy vacancy_for(const struct stripe *stripe, const struct place *places,
                                  unsigned column, struct place *others)
{
    unsigned columns = stripe->codec->shape->columns;

    memcpy(others, places, columns * sizeof *places);
    others[column] = others[columns - 1];
    return (struct vacancy){.others = others,
                            .other_count = columns - 1,
                            .domain_limit = slots_domain_limit(stripe->roster, stripe->codec->code),
                            .successor_of = places[column].node,
                            .only = -1};
}

int rebuild_take_place(const struct stripe *stripe, const struct place *places, unsigned column,
                       struct place *out)
{
    struct place others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_for(stripe, places, column, others);

    int result = slots_place_one(stripe->roster, &vacancy, out);
    if (result == 0 && (result = slots_reserve(stripe->roster, out, 1)) < 0)
        slots_release(stripe->roster, out, 1, false);
    return result;
}

enum need {
    NEED_NOTHING,
    NEED_REWRITE,
    NEED_SUCCESSOR,
    NEED_ANY_NODE
};

static enum need need_of(const struct stripe *stripe, unsigned column,
                         const struct rebuild_options *options)
{
    struct roster *roster = stripe->roster;
    unsigned node = stripe->columns[column].place.node;
    unsigned lost = __builtin_popcountll(stripe_lost_columns(stripe));
    bool urgent = lost >= stripe->codec->shape->tolerates;

    struct node_state state = roster_node(roster, node);
    int successor = state.successor;

    if (state.role == ROLE_LEAVING) {
        bool awaited = successor >= 0 && !node_is_online(roster, successor) &&
                       !bitset_has(options->overdue.bits, successor);
        return awaited && !urgent ? NEED_SUCCESSOR : NEED_ANY_NODE;
    }
    if (node_is_online(roster, node))
        return stripe->columns[column].missing ? NEED_REWRITE : NEED_NOTHING;
    return urgent || bitset_has(options->overdue.bits, node) ? NEED_ANY_NODE : NEED_NOTHING;
}

static void current_places(const struct stripe *stripe, struct place *places)
{
    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        places[i] = stripe->columns[i].place;
}

/* With `take`, a new slot is taken, and replaces the column's in `targets`. */
static enum prospect find_target(const struct stripe *stripe, unsigned column,
                                 const struct rebuild_options *options, bool take,
                                 struct place *targets)
{
    enum need need = need_of(stripe, column, options);
    if (need < NEED_SUCCESSOR)
        return need == NEED_REWRITE ? PROSPECT_PLACE : PROSPECT_NO_NODE;

    struct place others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_for(stripe, targets, column, others);
    vacancy.successor_only = need == NEED_SUCCESSOR;
    vacancy.keep_free = options->keep_free;
    vacancy.keep_for = stripes_default_codec(stripe->owner)->code;

    enum prospect prospect = slots_prospect(stripe->roster, &vacancy);
    if (take && prospect == PROSPECT_PLACE &&
        slots_place_one(stripe->roster, &vacancy, &targets[column]) < 0)
        return PROSPECT_NO_ROOM;
    return prospect;
}

/* Decides where each column goes. With `take`, the new slots are taken and are the caller's. */
static struct rebuild_work find_targets(const struct stripe *stripe,
                                        const struct rebuild_options *options, bool take,
                                        struct place *targets)
{
    struct rebuild_work work = {0};

    current_places(stripe, targets);
    for (unsigned i = 0; i < stripe->codec->shape->columns; i++) {
        enum prospect prospect = find_target(stripe, i, options, take, targets);

        /* With nowhere to go, a column on a leaving node is at least made whole there. */
        if (prospect == PROSPECT_PLACE ||
            (stripe->columns[i].missing && node_is_online(stripe->roster, targets[i].node)))
            work.ready |= UINT64_C(1) << i;
        if (prospect == PROSPECT_NO_ROOM)
            work.without_room |= UINT64_C(1) << i;
    }
    return work;
}

struct rebuild_work rebuild_work(const struct stripe *stripe, const struct rebuild_options *options)
{
    struct place targets[CODE_MAX_COLUMNS];
    return find_targets(stripe, options, false, targets);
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

/* 1 if the column is whole. The hash proves that it is what was first written. */
static int request_column(const struct image *image, struct batch *batch, unsigned column,
                          struct place target)
{
    const struct stripe *stripe = image->stripe;
    uint64_t hash = stripe->columns[column].hash;

    if (!image_has_column(image, column)) {
        if (!is_move(stripe, column, target))
            request_blocks(image, batch, column, target);
        return 0;
    }

    /* The image has checked each block against the table, if it had a sound one. */
    struct buffer *table =
        image->panes[column].table_bad ? NULL : buffer_hold(stripe->columns[column].table);
    if (!table)
        table = column_make_table(stripe, column, image->panes[column].bytes->data, &hash);
    if (!table)
        return -ENOMEM;

    bool right = hash == stripe->columns[column].hash;
    if (right) {
        struct io io = column_table_io(stripe, IO_WRITE, target.slot, table);
        io.tag = column;
        request_blocks(image, batch, column, target);
        node_request(stripe->roster, batch, target.node, io);
    }
    buffer_release(table);
    return right;
}

int rebuild_write(struct stripes *stripes, struct image *image, uint64_t columns,
                  const struct place *targets, uint64_t *written)
{
    const struct stripe *stripe = image->stripe;
    unsigned count = stripe->codec->shape->columns, lives[CODE_MAX_COLUMNS];
    struct batch *batch = batch_new();
    uint64_t whole = 0;
    int result = 0;

    for (unsigned i = 0; result >= 0 && i < count; i++) {
        lives[i] = node_life(stripes_roster(stripes), targets[i].node);
        if (has_bit(columns, i) && (result = request_column(image, batch, i, targets[i])) > 0)
            whole |= UINT64_C(1) << i;
    }
    if (result >= 0)
        result = nodes_run(stripes_roster(stripes), batch, PATIENT);
    for (size_t i = 0; result == 0 && i < batch_count(batch); i++)
        if (batch_result(batch, i) < 0)
            whole &= ~(UINT64_C(1) << request_tag(batch, i));
    batch_free(batch);

    *written = 0;
    for (unsigned i = 0; result == 0 && i < count; i++) {
        struct rewritten column = {targets[i], lives[i], stripe->columns[i].hash};
        if (has_bit(whole, i) && (result = stripes_rewrote(stripes, stripe, i, &column)) == 0)
            *written |= UINT64_C(1) << i;
    }
    return result;
}

static int image_for(struct stripe *stripe, uint64_t columns,
                     const struct plan_preference *preference, struct image **out)
{
    int result = image_of_columns(stripe, out);

    if (result == 0)
        (*out)->preference = *preference;
    for (unsigned i = 0; result == 0 && i < stripe->codec->shape->columns; i++)
        if (has_bit(columns, i))
            result = image_want_column(*out, i);
    return result;
}

static void account(const struct image *image, uint64_t columns, struct repair_totals *totals)
{
    const struct stripe *stripe = image->stripe;
    const struct image_costs *costs = &image->costs;
    uint64_t column = stripe_column_bytes(stripe), table = table_bytes_for(column);
    uint64_t copied =
        __builtin_popcountll(columns & ~stripe_lost_columns(stripe)) * (column + table);

    totals->rebuilt_bytes += __builtin_popcountll(columns) * (column + table);
    totals->copied_bytes += copied;
    totals->disk_read_bytes += costs->read;
    totals->link_bytes += costs->link + copied;
    totals->cross_rack_bytes += costs->cross_rack;
    totals->stripes++;

    /* A decode would have read tables too. How many is known only if it is no better or worse. */
    uint64_t decode = costs->decode_read + divide_up(costs->decode_read, column) * table;
    if (costs->read <= costs->decode_read + stripe->codec->shape->columns * table)
        decode = MAX(decode, costs->read);
    totals->decode_read_bytes += MAX(decode, copied);
    if (costs->computed)
        totals->methods[costs->method]++;
}

static int reserve_targets(const struct stripe *stripe, const struct place *targets)
{
    struct place fresh[CODE_MAX_COLUMNS];
    size_t count = 0;

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        if (is_move(stripe, i, targets[i]))
            fresh[count++] = targets[i];
    return count ? slots_reserve(stripe->roster, fresh, count) : 0;
}

/* Takes over the new slots in `targets`. */
static int rebuild(struct stripes *stripes, struct stripe *stripe, uint64_t columns,
                   const struct place *targets, const struct plan_preference *preference,
                   struct repair_totals *totals)
{
    struct image *image = NULL;
    uint64_t written = 0;
    int obtained = 0;

    int result = reserve_targets(stripe, targets);
    if (result == 0)
        result = image_for(stripe, columns, preference, &image);
    if (result == 0 && (obtained = image_obtain(image)) != -ENOMEM) {
        result = rebuild_write(stripes, image, columns, targets, &written);
        account(image, written, totals);
        if (obtained == -EIO || image->troubled)
            damage_suspect(stripes, stripe->id, 0, stripe->length);
    }
    image_free(image);

    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        if (is_move(stripe, i, targets[i]) && !has_bit(written, i))
            slots_release(stripes_roster(stripes), &targets[i], 1, false);
    if (result == -ESTALE)
        return 0;
    totals->failed_stripes += written != columns;
    return result < 0 ? result : obtained < 0 ? obtained : written == columns ? 0 : -EIO;
}

int rebuild_stripe(struct stripes *stripes, struct stripe *stripe,
                   const struct rebuild_options *options, struct repair_totals *totals)
{
    struct place targets[CODE_MAX_COLUMNS];
    struct rebuild_work work = find_targets(stripe, options, true, targets);

    int result = work.ready
                     ? rebuild(stripes, stripe, work.ready, targets, &options->preference, totals)
                     : 0;
    return result == 0 && work.without_room ? -ENOSPC : result;
}

/* Both arrays are filled in, and the vacancy refers to `others`. */
static struct vacancy vacancy_on(const struct stripe *stripe, unsigned column, unsigned node,
                                 struct place *targets, struct place *others)
{
    current_places(stripe, targets);
    struct vacancy vacancy = vacancy_for(stripe, targets, column, others);
    vacancy.successor_of = -1;
    vacancy.only = (int)node;
    return vacancy;
}

bool rebuild_may_move(const struct stripe *stripe, unsigned column, unsigned node)
{
    struct place targets[CODE_MAX_COLUMNS], others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_on(stripe, column, node, targets, others);

    return slots_prospect(stripe->roster, &vacancy) != PROSPECT_NO_NODE;
}

int rebuild_move(struct stripes *stripes, struct stripe *stripe, unsigned column, unsigned node,
                 struct repair_totals *totals)
{
    struct place targets[CODE_MAX_COLUMNS], others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_on(stripe, column, node, targets, others);

    int result = slots_place_one(stripes_roster(stripes), &vacancy, &targets[column]);
    return result < 0 ? result
                      : rebuild(stripes, stripe, UINT64_C(1) << column, targets,
                                &(struct plan_preference){0}, totals);
}

int rebuild_estimate(struct stripe *stripe, uint64_t columns,
                     const struct plan_preference *preference, struct repair_totals *totals)
{
    struct image *image = NULL;

    int result = image_for(stripe, columns, preference, &image);
    if (result == 0 && (result = image_estimate(image)) == 0)
        account(image, columns, totals);
    totals->failed_stripes += result == -EIO;
    image_free(image);
    return result == -EIO ? 0 : result;
}
