/*
 * Clay codes (Vajha and others, after Ye and Barg).
 *
 * Let q = M. Zero columns go between data and parity until the number of positions is a multiple
 * of q, and each run of q positions is a section. A row number has one base-q digit for each
 * section, and that digit singles out one position in it, whose cell in that row is "plain".
 *
 * Every other cell has a partner in its section: at the singled-out position, in the row whose
 * digit singles out the first cell's position. With C for what is stored,
 *
 *     U(cell) = C(cell) + GAMMA * C(partner),    U(plain cell) = C(plain cell),
 *
 * and in each row the U are a Reed-Solomon word with q checks.
 */
#include <errno.h>

#include "base/util.h"
#include "codes/columns.h"
#include "codes/family.h"
#include "codes/field.h"

enum {
    GAMMA = 2,
    MAX_POSITIONS = CODE_MAX_COLUMNS + CODE_MAX_TOLERANCE,
};

struct layout {
    unsigned k, q, zeros, positions, alpha;
    unsigned place[MAX_POSITIONS]; /* the weight of the digit of each position's section */
};

struct cell {
    unsigned position, row;
};

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    unsigned k = parameters->value[DATA_COLUMNS], q = parameters->value[PARITY_COLUMNS];
    if (k < 2 || q < 2)
        return fail(error, -EINVAL, "a Clay code needs at least 2 data and 2 parity columns");

    unsigned alpha = 1, sections = divide_up(k + q, q);
    for (unsigned section = 0; section < sections && alpha <= CODE_MAX_ALPHA; section++)
        alpha *= q;
    if (alpha > CODE_MAX_ALPHA)
        return fail(error, -EINVAL, "a column would have %u^%u symbols, and the limit is %d", q,
                    sections, CODE_MAX_ALPHA);
    *shape = mds_shape(parameters, alpha);
    return 0;
}

static int prepare(struct code *code, struct error *error)
{
    (void)error;
    struct layout *layout = code->details = arena_alloc(&code->arena, 1, sizeof *layout);
    if (!layout)
        return -ENOMEM;

    layout->k = code->parameters.value[DATA_COLUMNS];
    layout->q = code->shape.tolerates;
    layout->positions = round_up(code->shape.columns, layout->q);
    layout->zeros = layout->positions - code->shape.columns;
    layout->alpha = code->shape.alpha;
    for (unsigned p = 0; p < layout->positions; p++)
        layout->place[p] = p < layout->q ? 1 : layout->place[p - layout->q] * layout->q;
    return 0;
}

static unsigned position_of(const struct layout *layout, unsigned column)
{
    return column < layout->k ? column : column + layout->zeros;
}

static unsigned column_at(const struct layout *layout, unsigned position)
{
    return position < layout->k ? position : position - layout->zeros;
}

/* The cell's symbol, or VALUE_ZERO in a zero column. */
static uint32_t symbol_of(const struct layout *layout, struct cell cell)
{
    if (cell.position >= layout->k && cell.position < layout->k + layout->zeros)
        return VALUE_ZERO;
    return column_at(layout, cell.position) * layout->alpha + cell.row;
}

/* A plain cell is its own partner. */
static struct cell partner_of(const struct layout *layout, struct cell cell)
{
    unsigned place = layout->place[cell.position];
    unsigned own = cell.position % layout->q, digit = cell.row / place % layout->q;
    return (struct cell){cell.position - own + digit, cell.row - digit * place + own * place};
}

static bool is_plain(const struct layout *layout, struct cell cell)
{
    return partner_of(layout, cell).position == cell.position;
}

static uint8_t check_weight(const struct layout *layout, unsigned check, unsigned position)
{
    unsigned dimension = layout->positions - layout->q;
    if (position >= dimension)
        return position == dimension + check;
    return reed_solomon_weight(dimension, dimension + check, position);
}

static void equations(const struct code *code, struct system *system)
{
    const struct layout *layout = code->details;
    for (unsigned row = 0; row < layout->alpha; row++) {
        for (unsigned check = 0; check < layout->q; check++) {
            for (unsigned position = 0; position < layout->positions; position++) {
                struct cell cell = {position, row};
                uint32_t own = symbol_of(layout, cell);
                uint32_t partner = symbol_of(layout, partner_of(layout, cell));
                uint8_t weight = check_weight(layout, check, position);
                if (own != VALUE_ZERO)
                    system_add(system, own, weight);
                if (partner != VALUE_ZERO && partner != own)
                    system_add(system, partner, field_multiply(weight, GAMMA));
            }
            system_end_equation(system);
        }
        system_end_block(system);
    }
}

/* Solves rows for the U at q erased positions. Decoding and repair both do just that. */
struct solver {
    const struct layout *layout;
    struct builder *builder;
    uint8_t order[MAX_POSITIONS]; /* the erased positions, then the others */
    uint8_t index[MAX_POSITIONS]; /* the inverse of that */
    uint8_t matrix[CODE_MAX_TOLERANCE * MAX_POSITIONS];

    /* For each erased position and row. 0 is no result of a step, so it means "not yet". */
    uint32_t *stored, *uncoupled;
};

static bool solver_init(struct solver *s, const struct layout *layout, const bool *erased,
                        struct builder *builder)
{
    *s = (struct solver){.layout = layout, .builder = builder};
    unsigned front = 0, back = layout->q, width = layout->positions;
    for (unsigned position = 0; position < width; position++) {
        unsigned i = erased[position] ? front++ : back++;
        s->order[i] = position;
        s->index[position] = i;
        for (unsigned check = 0; check < layout->q; check++)
            s->matrix[check * width + i] = check_weight(layout, check, position);
    }
    matrix_reduce(s->matrix, layout->q, width, layout->q);

    s->stored = arena_alloc(&builder->arena, layout->q * layout->alpha, sizeof *s->stored);
    s->uncoupled = arena_alloc(&builder->arena, layout->q * layout->alpha, sizeof *s->uncoupled);
    return s->stored && s->uncoupled;
}

static bool is_erased(const struct solver *s, struct cell cell)
{
    return s->index[cell.position] < s->layout->q;
}

static unsigned slot_of(const struct solver *s, struct cell cell)
{
    return s->index[cell.position] * s->layout->alpha + cell.row;
}

/*
 * Adds `scale` times the U of an erased cell to the builder's sum. The uncoupling of the other
 * cells is multiplied out, so that a whole row is one pass over stored symbols.
 */
static void add_uncoupled(const struct solver *s, struct cell cell, uint8_t scale)
{
    const struct layout *layout = s->layout;
    const uint8_t *weights = s->matrix + s->index[cell.position] * layout->positions;
    for (unsigned i = layout->q; i < layout->positions; i++) {
        struct cell other = {s->order[i], cell.row}, partner = partner_of(layout, other);
        uint8_t weight = field_multiply(weights[i], scale);
        builder_add(s->builder, symbol_of(layout, other), weight);
        if (partner.position == other.position)
            continue;
        uint32_t value =
            is_erased(s, partner) ? s->stored[slot_of(s, partner)] : symbol_of(layout, partner);
        builder_add(s->builder, value, field_multiply(weight, GAMMA));
    }
}

/* C of a cell from its own U and its partner's. */
static uint32_t couple(const struct solver *s, struct cell cell, unsigned node)
{
    uint8_t scale = field_invert(1 ^ field_multiply(GAMMA, GAMMA));
    builder_add(s->builder, s->uncoupled[slot_of(s, cell)], scale);
    builder_add(s->builder, s->uncoupled[slot_of(s, partner_of(s->layout, cell))],
                field_multiply(scale, GAMMA));
    return builder_combine(s->builder, node);
}

static void store(const struct solver *s, struct cell cell, uint32_t value)
{
    s->stored[slot_of(s, cell)] = value;
    builder_store(s->builder, symbol_of(s->layout, cell), value);
}

static bool row_done(const struct solver *s, unsigned row)
{
    return s->stored[row] || s->uncoupled[row];
}

/*
 * A surviving cell's partner may be erased. Its row then has fewer plain erased cells than this
 * one, so decoding that row first cannot go round in a circle.
 */
static void decode_row(const struct solver *s, unsigned row, unsigned node)
{
    const struct layout *layout = s->layout;
    if (row_done(s, row))
        return;
    for (unsigned i = layout->q; i < layout->positions; i++) {
        struct cell partner = partner_of(layout, (struct cell){s->order[i], row});
        if (is_erased(s, partner))
            decode_row(s, partner.row, node);
    }

    for (unsigned i = 0; i < layout->q; i++) {
        struct cell cell = {s->order[i], row}, partner = partner_of(layout, cell);
        add_uncoupled(s, cell, 1);
        if (!is_erased(s, partner))
            builder_add(s->builder, symbol_of(layout, partner), GAMMA);
        uint32_t value = builder_combine(s->builder, node);
        if (is_erased(s, partner) && !is_plain(layout, cell))
            s->uncoupled[slot_of(s, cell)] = value;
        else
            store(s, cell, value);
    }
}

/* Pairs of erased cells are finished as soon as possible, so that few U are kept at a time. */
static void decode(const struct code *code, uint64_t columns, unsigned node,
                   struct builder *builder)
{
    const struct layout *layout = code->details;
    bool erased[MAX_POSITIONS] = {0};
    struct solver s;
    FOR_COLUMNS (column, columns)
        erased[position_of(layout, column)] = true;
    if (!solver_init(&s, layout, erased, builder))
        return;

    for (unsigned row = 0; row < layout->alpha; row++) {
        decode_row(&s, row, node);
        for (unsigned i = 0; i < layout->q; i++)
            if (!s.stored[slot_of(&s, (struct cell){s.order[i], row})])
                decode_row(&s, partner_of(layout, (struct cell){s.order[i], row}).row, node);

        for (unsigned i = 0; i < layout->q; i++) {
            struct cell cell = {s.order[i], row}, partner = partner_of(layout, cell);
            if (s.stored[slot_of(&s, cell)])
                continue;
            store(&s, cell, couple(&s, cell, node));
            store(&s, partner, couple(&s, partner, node));
        }
    }
}

static bool is_lost(const struct layout *layout, struct cell cell, uint64_t lost)
{
    return symbol_of(layout, cell) != VALUE_ZERO &&
           columns_have(lost, column_at(layout, cell.position));
}

/*
 * In a row where the lost cell is plain, the cells outside its section have their partners in
 * such rows too. So those rows alone give U across the section, and each cell of the section then
 * gives its partner, which is in the lost column: C(partner) = (U + C) / GAMMA.
 */
static void repair_row(const struct solver *s, unsigned node, unsigned row, uint64_t lost)
{
    const struct layout *layout = s->layout;
    for (unsigned i = 0; i < layout->q; i++) {
        struct cell cell = {s->order[i], row};
        bool gives_partner = !is_lost(layout, cell, lost);
        uint8_t scale = gives_partner ? field_invert(GAMMA) : 1;
        add_uncoupled(s, cell, scale);
        if (gives_partner)
            builder_add(s->builder, symbol_of(layout, cell), scale);

        uint32_t value = builder_combine(s->builder, node);
        if (gives_partner || is_plain(layout, cell))
            store(s, partner_of(layout, cell), value);
        else
            s->uncoupled[slot_of(s, cell)] = value;
    }
}

static unsigned section_of(const struct code *code, unsigned column)
{
    const struct layout *layout = code->details;
    return position_of(layout, column) / layout->q;
}

/* Where two lost cells are partners, each replacement has the U that the other one needs. */
static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    const struct layout *layout = code->details;
    unsigned section = section_of(code, columns_first(task->lost));
    FOR_COLUMNS (column, task->lost)
        if (section_of(code, column) != section || columns_count(task->lost) >= layout->q)
            return -EIO;

    bool erased[MAX_POSITIONS] = {0};
    struct solver s;
    for (unsigned i = 0; i < layout->q; i++)
        erased[section * layout->q + i] = true;
    if (!solver_init(&s, layout, erased, builder))
        return -ENOMEM;

    FOR_COLUMNS (column, task->lost)
        for (unsigned row = 0; row < layout->alpha; row++)
            if (is_plain(layout, (struct cell){position_of(layout, column), row}))
                repair_row(&s, column, row, task->lost);

    FOR_COLUMNS (column, task->lost) {
        for (unsigned row = 0; row < layout->alpha; row++) {
            struct cell cell = {position_of(layout, column), row};
            if (!s.stored[slot_of(&s, cell)])
                store(&s, cell, couple(&s, cell, column));
        }
    }
    return columns_count(task->lost) == 1 ? METHOD_ARRAY : METHOD_COOPERATIVE;
}

const struct family family_clay = {
    .name = "clay",
    .syntax = "clay:K+M",
    .example = "clay:4+2",
    .keys = {"K", "M"},
    .mds = true,
    .measure = measure,
    .prepare = prepare,
    .equations = equations,
    .decode = decode,
    .repair = repair,
    .group = section_of,
};
