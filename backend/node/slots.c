#include "backend/node/slots.h"

#include <assert.h>
#include <errno.h>

#include "backend/node/internal.h"
#include "backend/node/trim.h"

#define MOST_RECLAIM_TRIES 1024

int slots_mark(struct roster *roster, unsigned index, uint64_t word, uint64_t bits)
{
    if (index >= MAX_NODES || !bits)
        return bits ? -EUCLEAN : 0;

    lock_take(&roster->lock);
    struct node *node = &roster->nodes[index];
    bool sound = word < BITSET_WORDS(node->slots) &&
                 word * 64 + 63 - __builtin_clzll(bits) < node->slots &&
                 !(node->taken[word] & bits);
    if (sound) {
        node->taken[word] |= bits;
        node->free -= __builtin_popcountll(bits);
    }
    lock_release(&roster->lock);
    return sound ? 0 : -EUCLEAN;
}

/* The lowest free slot, which keeps a directory's file short and a disk's heads near the edge. */
static struct place take_slot(struct roster *roster, unsigned index)
{
    struct node *node = &roster->nodes[index];
    size_t word = node->first_free / 64;

    while (node->taken[word] == UINT64_MAX)
        word++;
    uint32_t slot = word * 64 + __builtin_ctzll(~node->taken[word]);
    bitset_add(node->taken, slot);
    node->first_free = slot + 1;
    node->free--;
    return (struct place){index, slot};
}

void slot_retire(struct roster *roster, struct place place)
{
    lock_take(&roster->lock);
    roster->nodes[place.node].retiring++;
    lock_release(&roster->lock);
}

static int apply_to_slots(struct roster *roster, enum io_kind kind, const struct place *places,
                          size_t count)
{
    struct batch *batch = batch_new();

    for (size_t i = 0; i < count; i++) {
        struct io io = {kind, slot_offset(roster, places[i].slot), roster->slot_bytes, .tag = 0};
        node_request(roster, batch, places[i].node, io);
    }
    int result = nodes_run(roster, batch, PATIENT);
    for (size_t i = 0; result == 0 && i < count; i++)
        if (batch_result(batch, i) == -ENOSPC)
            result = -ENOSPC;
    batch_free(batch);
    return result;
}

int slot_read(struct roster *roster, struct place place, struct io io, enum patience patience)
{
    struct batch *batch = batch_new();

    io.kind = IO_READ;
    io.offset += slot_offset(roster, place.slot);
    node_request(roster, batch, place.node, io);
    int result = nodes_run(roster, batch, patience);
    if (result == 0)
        result = batch_result(batch, 0);
    batch_free(batch);
    return result;
}

int slots_reserve(struct roster *roster, const struct place *places, size_t count)
{
    return apply_to_slots(roster, IO_RESERVE, places, count);
}

void slots_release(struct roster *roster, const struct place *places, size_t count, bool retired)
{
    if (retired && trim_is_automatic(roster))
        trim_taken(roster, places, count);
    else
        apply_to_slots(roster, IO_DISCARD, places, count);

    lock_take(&roster->lock);
    for (size_t i = 0; i < count; i++) {
        struct node *node = &roster->nodes[places[i].node];
        bitset_remove(node->taken, places[i].slot);
        node->first_free = MIN(node->first_free, places[i].slot);
        node->free++;
        node->retiring -= retired;
    }
    lock_release(&roster->lock);
}

/* The free slots that the node's host has room for, sharing it evenly with other nodes. */
static uint64_t backed_slots(const struct roster *roster, const struct node *node)
{
    if (!node->store || !node->store->host)
        return node->free;

    unsigned sharing = 0;
    for (unsigned i = 0; i < roster->count; i++) {
        const struct node *other = &roster->nodes[i];
        sharing += other->store && other->store->host == node->store->host &&
                   (other == node || other->member.role == ROLE_ACTIVE);
    }
    return MIN(node->free, node->store->host_free / MAX(sharing, 1) / roster->slot_bytes);
}

/* What a node can offer to new stripes. A replacement first owes room for what the old one has. */
static uint64_t room_of(const struct roster *roster, const struct node *node, bool soon)
{
    if (node->member.role != ROLE_ACTIVE)
        return 0;

    uint64_t owed = 0;
    for (unsigned i = 0; i < roster->count; i++) {
        const struct node *old = &roster->nodes[i];
        if (old->member.role == ROLE_LEAVING && old->member.id == node->member.id)
            owed += old->slots - old->free - old->retiring;
    }
    return excess(backed_slots(roster, node) + (soon ? node->retiring : 0), owed);
}

static void list_rooms(const struct roster *roster, bool soon, struct rooms *out)
{
    out->count = roster->count;
    for (unsigned i = 0; i < out->count; i++) {
        out->of[i] = room_of(roster, &roster->nodes[i], soon);
        out->domain[i] = roster->nodes[i].domain;
    }
}

void slots_rooms(struct roster *roster, struct rooms *out)
{
    lock_take(&roster->lock);
    list_rooms(roster, true, out);
    lock_release(&roster->lock);
}

void slots_capacities(struct roster *roster, struct rooms *out)
{
    lock_take(&roster->lock);
    out->count = roster->count;
    for (unsigned i = 0; i < out->count; i++) {
        const struct node *node = &roster->nodes[i];
        bool active = node->member.role == ROLE_ACTIVE;
        out->of[i] = active ? node->slots - node->free + backed_slots(roster, node) : 0;
        out->domain[i] = node->domain;
    }
    lock_release(&roster->lock);
}

uint64_t slots_used(struct roster *roster, unsigned index)
{
    lock_take(&roster->lock);
    const struct node *node = &roster->nodes[index];
    uint64_t used = node->slots - node->free - node->retiring;
    lock_release(&roster->lock);
    return used;
}

static unsigned group_size(const struct code *code, unsigned group)
{
    unsigned size = 0;
    for (unsigned column = 0; column < code_shape(code)->columns; column++)
        size += code_column_group(code, column) == group;
    return size;
}

unsigned slots_limit_among(const unsigned *sizes, unsigned domains, const struct code *code)
{
    const struct code_shape *shape = code_shape(code);

    /* As many as the code can lose, or one group if that is fewer. More only where it must be. */
    unsigned group = group_size(code, code_column_group(code, shape->columns - 1));
    unsigned limit = MAX(group > 1 ? MIN(group, shape->tolerates) : shape->tolerates, 1);
    for (; limit <= shape->columns; limit++) {
        unsigned columns = 0;
        for (unsigned domain = 0; domain < domains; domain++)
            columns += MIN(sizes[domain], limit);
        if (columns >= shape->columns)
            return limit;
    }
    return 0;
}

static unsigned domain_limit(const struct roster *roster, const struct code *code)
{
    unsigned sizes[MAX_NODES] = {0};

    for (unsigned i = 0; i < roster->count; i++)
        sizes[roster->nodes[i].domain] += roster->nodes[i].member.role == ROLE_ACTIVE;
    return slots_limit_among(sizes, roster->count, code);
}

unsigned slots_domain_limit(struct roster *roster, const struct code *code)
{
    lock_take(&roster->lock);
    unsigned limit = domain_limit(roster, code);
    lock_release(&roster->lock);
    return limit;
}

static struct footprint footprint_of(const struct roster *roster, const struct code *code)
{
    return (struct footprint){code_shape(code)->columns, domain_limit(roster, code)};
}

struct footprint slots_footprint(struct roster *roster, const struct code *code)
{
    return (struct footprint){code_shape(code)->columns, slots_domain_limit(roster, code)};
}

uint64_t slots_stripes_free(struct roster *roster, const struct code *code, bool soon)
{
    struct rooms rooms;

    lock_take(&roster->lock);
    list_rooms(roster, soon, &rooms);
    struct footprint footprint = footprint_of(roster, code);
    lock_release(&roster->lock);
    return rooms_stripes(&rooms, footprint);
}

/* Picks a stripe's nodes, and returns how many it found. */
static unsigned choose_nodes(const struct roster *roster, const struct code *code, unsigned turn,
                             bool whatever_the_hosts, struct node_set *chosen)
{
    unsigned count = roster->count, limit = domain_limit(roster, code);
    unsigned in_domain[MAX_NODES] = {0}, found = 0;
    uint64_t merit[MAX_NODES];

    for (unsigned i = 0; i < count; i++) {
        const struct node *node = &roster->nodes[i];
        uint64_t room = whatever_the_hosts && node->member.role == ROLE_ACTIVE
                            ? node->free
                            : room_of(roster, node, false);
        merit[i] = room ? room | (uint64_t)node->online << 32 : 0;
    }
    for (; found < code_shape(code)->columns; found++) {
        int best = -1;
        for (unsigned k = 0; k < count; k++) {
            unsigned i = (k + turn) % count;
            if (merit[i] && in_domain[roster->nodes[i].domain] < limit &&
                (best < 0 || merit[i] > merit[best]))
                best = (int)i;
        }
        if (best < 0)
            break;
        bitset_add(chosen->bits, best);
        in_domain[roster->nodes[best].domain]++;
        merit[best] = 0;
    }
    return found;
}

/* Nodes that await a column, in the order of this stripe's rotation. */
struct queue {
    unsigned nodes[CODE_MAX_COLUMNS];
    unsigned count;
};

static unsigned prime_from(unsigned number)
{
    for (unsigned divisor = 2; divisor * divisor <= number; divisor++)
        if (number % divisor == 0)
            return prime_from(number + 1);
    return number;
}

/*
 * The roles rotate, so that each node has as much data to read as any other.
 *
 * A low-read code rebuilds a column mostly from a few others, such as those next to it. Were they
 * always on the same nodes, those would hold up a rebuild onto free space. So where a pool has
 * nodes for that, each stripe walks through them with another stride. Modulo a prime, every stride
 * reaches them all, and every two are neighbours equally often.
 */
static void line_up(const struct roster *roster, const struct code *code,
                    const struct node_set *chosen, unsigned turn, struct queue *queue)
{
    unsigned columns = code_shape(code)->columns, active = 0;

    assert(columns > 0);
    for (unsigned i = 0; i < roster->count; i++)
        active += roster->nodes[i].member.role == ROLE_ACTIVE;
    unsigned prime = prime_from(MAX(roster->count, 2));
    unsigned stride = active > columns && code_shape(code)->alpha > 1 ? 1 + turn % (prime - 1) : 1;

    for (unsigned step = 0; step < prime; step++) {
        unsigned i = step * stride % prime;
        if (i < roster->count && bitset_has(chosen->bits, i))
            queue->nodes[(queue->count++ + turn % columns) % columns] = i;
    }
    assert(queue->count == columns);
}

/* The first node of the smallest domain that has `wanted` waiting, or else of the largest. */
static unsigned best_fit(const struct roster *roster, const struct queue *queue, unsigned wanted)
{
    unsigned waiting[MAX_NODES] = {0}, best = 0, best_size = 0;

    for (unsigned i = 0; i < queue->count; i++)
        waiting[roster->nodes[queue->nodes[i]].domain]++;
    for (unsigned i = 0; i < queue->count; i++) {
        unsigned size = waiting[roster->nodes[queue->nodes[i]].domain];
        if (best_size < wanted ? size > best_size : size >= wanted && size < best_size) {
            best = i;
            best_size = size;
        }
    }
    return best;
}

static void assign_group(struct roster *roster, const struct code *code, unsigned group,
                         struct queue *queue, struct place *out)
{
    unsigned size = group_size(code, group), left = size;

    for (unsigned column = 0; left; column++) {
        if (code_column_group(code, column) != group)
            continue;
        unsigned pick = size > 1 ? best_fit(roster, queue, left) : 0;
        out[column] = take_slot(roster, queue->nodes[pick]);
        for (queue->count--; pick < queue->count; pick++)
            queue->nodes[pick] = queue->nodes[pick + 1];
        left--;
    }
}

static int place_stripe(struct roster *roster, const struct code *code, unsigned turn,
                        bool whatever_the_hosts, struct place *out)
{
    unsigned columns = code_shape(code)->columns;
    struct node_set chosen = {0};
    struct queue queue = {0};

    lock_take(&roster->lock);
    bool enough = choose_nodes(roster, code, turn, whatever_the_hosts, &chosen) == columns;
    if (enough)
        line_up(roster, code, &chosen, turn, &queue);

    /* Large groups choose first. */
    unsigned sizes[CODE_MAX_COLUMNS] = {0};
    for (unsigned column = 0; column < columns; column++)
        sizes[code_column_group(code, column)]++;
    for (unsigned size = columns; enough && size > 0; size--)
        for (unsigned group = 0; group < columns; group++)
            if (sizes[group] == size)
                assign_group(roster, code, group, &queue, out);
    lock_release(&roster->lock);
    return enough ? 0 : -ENOSPC;
}

int slots_place_stripe(struct roster *roster, const struct code *code, unsigned turn,
                       struct place *out)
{
    return place_stripe(roster, code, turn, false, out);
}

/* Moves up through the node's free slots, until one of them can be reserved. */
static int find_reserved(struct roster *roster, struct place *place)
{
    struct place passed[MOST_RECLAIM_TRIES];
    size_t count = 0;
    int result;

    while ((result = slots_reserve(roster, place, 1)) == -ENOSPC && count < LENGTH(passed)) {
        lock_take(&roster->lock);
        bool more = roster->nodes[place->node].free > 0;
        if (more) {
            passed[count++] = *place;
            *place = take_slot(roster, place->node);
        }
        lock_release(&roster->lock);
        if (!more)
            break;
    }
    slots_release(roster, passed, count, false);
    return result;
}

int slots_reclaim_stripe(struct roster *roster, const struct code *code, struct place *out)
{
    unsigned columns = code_shape(code)->columns;
    int result = place_stripe(roster, code, 0, true, out);
    if (result < 0)
        return result;

    for (unsigned i = 0; result == 0 && i < columns; i++)
        result = find_reserved(roster, &out[i]);
    if (result < 0)
        slots_release(roster, out, columns, false);
    return result;
}

static bool is_successor(const struct roster *roster, const struct vacancy *vacancy,
                         const struct node *node)
{
    return vacancy->successor_of >= 0 &&
           roster->nodes[vacancy->successor_of].member.id == node->member.id;
}

static unsigned count_neighbours(const struct roster *roster, const struct vacancy *vacancy,
                                 const struct node *node)
{
    unsigned neighbours = 0;

    for (size_t i = 0; i < vacancy->other_count; i++)
        neighbours += roster->nodes[vacancy->others[i].node].domain == node->domain;
    return neighbours;
}

/* Whether a node could fill the vacancy, if it had room. */
static bool is_eligible(const struct roster *roster, const struct vacancy *vacancy, unsigned index)
{
    const struct node *node = &roster->nodes[index];
    if (node->member.role != ROLE_ACTIVE || (!node->online && !vacancy->absent_too) ||
        (vacancy->only >= 0 && vacancy->only != (int)index))
        return false;

    for (size_t i = 0; i < vacancy->other_count; i++)
        if (roster->nodes[vacancy->others[i].node].member.id == node->member.id)
            return false;
    if (is_successor(roster, vacancy, node))
        return true;
    return !vacancy->successor_only &&
           (!vacancy->domain_limit ||
            count_neighbours(roster, vacancy, node) < vacancy->domain_limit);
}

/*
 * How well an eligible node would fill the vacancy: more is better, and 0 is not at all.
 *
 * The emptiest node is best. But it would be best for every column of a rebuild, which would then
 * go at its speed. So a series of vacancies is shared out in proportion to the nodes' room: all of
 * them write at once, and none runs out before the others.
 */
static uint64_t suitability(const struct roster *roster, const struct vacancy *vacancy,
                            unsigned index, uint32_t keep_free)
{
    const struct node *node = &roster->nodes[index];
    bool successor = is_successor(roster, vacancy, node);
    uint64_t room =
        successor ? backed_slots(roster, node) : excess(room_of(roster, node, false), keep_free);
    if (!room)
        return 0;

    bool first_choice = successor && !vacancy->successor_is_equal;
    uint64_t rank = (uint64_t)node->online << 48 | (uint64_t)first_choice << 47;
    if (vacancy->given)
        return rank | divide_up(room << 15, (uint64_t)vacancy->given[index] + 1);

    uint64_t spread =
        vacancy->spread ? CODE_MAX_COLUMNS - count_neighbours(roster, vacancy, node) : 0;
    return rank | spread << 32 | room;
}

/* One slot costs at most one stripe, so with a stripe to spare any node may be filled up. */
static uint32_t slots_to_keep(const struct roster *roster, const struct vacancy *vacancy)
{
    struct rooms rooms;
    if (!vacancy->keep_for)
        return vacancy->keep_free;

    list_rooms(roster, false, &rooms);
    for (unsigned i = 0; i < rooms.count; i++)
        if (!roster->nodes[i].online)
            rooms.of[i] = 0;
    return rooms_lacking(&rooms, footprint_of(roster, vacancy->keep_for), vacancy->keep_free + 1)
               ? vacancy->keep_free
               : 0;
}

static int best_node(const struct roster *roster, const struct vacancy *vacancy)
{
    uint32_t keep_free = slots_to_keep(roster, vacancy);
    uint64_t most = 0;
    int best = -ENXIO;

    for (unsigned i = 0; i < roster->count; i++) {
        if (!is_eligible(roster, vacancy, i))
            continue;
        uint64_t merit = suitability(roster, vacancy, i, keep_free);
        if (merit > most) {
            most = merit;
            best = (int)i;
        } else if (best < 0) {
            best = -ENOSPC;
        }
    }
    return best;
}

int slots_place_one(struct roster *roster, const struct vacancy *vacancy, struct place *out)
{
    lock_take(&roster->lock);
    int best = best_node(roster, vacancy);
    if (best >= 0)
        *out = take_slot(roster, best);
    lock_release(&roster->lock);
    return best < 0 ? -ENOSPC : 0;
}

enum prospect slots_prospect(struct roster *roster, const struct vacancy *vacancy)
{
    lock_take(&roster->lock);
    int best = best_node(roster, vacancy);
    lock_release(&roster->lock);
    if (best >= 0)
        return PROSPECT_PLACE;
    return best == -ENOSPC ? PROSPECT_NO_ROOM : PROSPECT_NO_NODE;
}

bool slots_have_place(struct roster *roster, const struct vacancy *vacancy)
{
    return slots_prospect(roster, vacancy) == PROSPECT_PLACE;
}
