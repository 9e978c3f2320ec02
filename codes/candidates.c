/*
 * Families think in whole columns. So a request is rounded up to columns, the program for those
 * is fetched from the cache, and a copy is pruned to the symbols that are really wanted. Losses
 * too scattered for that go to the general decoder.
 */
#include "codes/candidates.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/columns.h"

/* A shared decode is a copy of the decode for each replacement, which must fit in memory. */
#define MAX_SHARED_TERMS (4 << 20)

static unsigned count_in_range(const uint64_t *set, unsigned first, unsigned end)
{
    unsigned count = 0;
    while (first < end) {
        unsigned take = MIN(64 - first % 64, end - first);
        count += columns_count(set[first / 64] >> (first % 64) & columns_below(take));
        first += take;
    }
    return count;
}

static unsigned count_in_column(const struct code *code, const uint64_t *set, unsigned column)
{
    unsigned alpha = code->shape.alpha;
    return set ? count_in_range(set, column * alpha, (column + 1) * alpha) : 0;
}

/* Of the columns that are whole: how many share this one's label, and which comes first. */
static unsigned company(const struct situation *s, const uint8_t *labels, unsigned column,
                        unsigned start)
{
    unsigned columns = s->code->shape.columns, count = 0, first = columns - 1;
    FOR_COLUMNS (other, columns_below(columns) & ~s->damaged) {
        if (labels[other] == labels[column]) {
            count++;
            first = MIN(first, (other + columns - start) % columns);
        }
    }
    return (CODE_MAX_COLUMNS - count) * CODE_MAX_COLUMNS + first;
}

/*
 * Lower is better: a replacement's own host, then its domain, and last what has to be relayed.
 * Helpers that are together combine, so they are taken together, and the largest groups first.
 */
static uint64_t distance(const struct situation *s, unsigned column, unsigned start)
{
    const struct network *network = s->request->network;
    uint64_t hops = 2;

    FOR_COLUMNS (wanted, s->wanted) {
        if (network->hosts[wanted] == network->hosts[column])
            hops = 0;
        else if (s->domains[wanted] == s->domains[column])
            hops = MIN(hops, 1);
    }
    if (columns_have(network->relayed, column))
        hops = 3;
    return hops << 28 | company(s, s->domains, column, start) << 14 |
           company(s, network->hosts, column, start);
}

/* Lower is better. */
static unsigned reluctance(const struct situation *s, unsigned column, unsigned lost_symbols)
{
    enum objective objective = s->request->preference.objective;
    bool seeks = objective == MINIMISE_TIME && columns_have(s->request->rotating, column);
    bool remote = objective == MINIMISE_CROSS_RACK && s->wanted &&
                  s->domains[column] != s->domains[columns_first(s->wanted)];
    return 4 * lost_symbols + 2 * !columns_have(s->held, column) + (seeks || remote);
}

/*
 * Among equals, a read prefers data columns, which need the least decoding. A rebuild takes them
 * in turn, so that no helper is left idle.
 */
static void order_columns(struct situation *s, const unsigned *lost_symbols, unsigned turn)
{
    unsigned columns = s->code->shape.columns;
    uint64_t ranks[CODE_MAX_COLUMNS];
    unsigned damaged = columns_count(s->damaged), start = 0;
    if (s->rebuild && damaged < s->code->shape.tolerates) {
        start = columns_first(~s->damaged);
        for (unsigned skip = turn % (columns - damaged); skip; skip--)
            start = columns_next(~s->damaged, start + 1);
    }

    for (unsigned i = 0; i < columns; i++) {
        unsigned column = (start + i) % columns, at = i;
        uint64_t rank = reluctance(s, column, lost_symbols[column]);
        if (s->request->network)
            rank = (rank / 2 << 31 | distance(s, column, start)) << 1 | rank % 2;
        for (; at && ranks[at - 1] > rank; at--) {
            ranks[at] = ranks[at - 1];
            s->order[at] = s->order[at - 1];
        }
        ranks[at] = rank;
        s->order[at] = column;
    }
}

/* In order of appearance, so that stripes which are laid out alike share their plans. */
static void number_domains(struct situation *s)
{
    const uint8_t *given = s->request->domains;
    uint8_t numbers[UINT8_MAX + 1] = {0}, count = 0;
    for (unsigned column = 0; column < s->code->shape.columns; column++) {
        uint8_t *number = &numbers[given ? given[column] : code_column_group(s->code, column)];
        if (!*number)
            *number = ++count;
        s->domains[column] = *number;
    }
}

void situation_init(struct situation *s, const struct code *code,
                    const struct plan_request *request, unsigned turn)
{
    unsigned lost_symbols[CODE_MAX_COLUMNS] = {0};
    *s = (struct situation){.code = code, .request = request, .rebuild = true};

    for (unsigned column = 0; column < code->shape.columns; column++) {
        unsigned lost = lost_symbols[column] = count_in_column(code, request->lost, column);
        unsigned wanted = count_in_column(code, request->wanted, column);
        unsigned held = count_in_column(code, request->held, column);
        s->damaged |= lost || wanted ? column_bit(column) : 0;
        s->gone |= lost == code->shape.alpha ? column_bit(column) : 0;
        s->wanted |= wanted ? column_bit(column) : 0;
        s->held |= held ? column_bit(column) : 0;
        s->rebuild &= !held && (!wanted || wanted == code->shape.alpha);
    }
    number_domains(s);
    order_columns(s, lost_symbols, turn);
}

/* A program for whole columns, or the finding that the family has none. */
struct recipe {
    struct cached cached;
    struct program *program;
    enum method method;
};

enum recipe_kind {
    FAMILY_REPAIR,
    FAMILY_DECODE,
    GENERAL_DECODE,
};

union recipe_key {
    struct {
        struct repair repair;
        enum recipe_kind kind;
    };
    uint64_t words[BITSET_WORDS(8 * sizeof(struct repair)) + 1];
};

static void recipe_destroy(struct cached *object)
{
    struct recipe *recipe = (struct recipe *)object;
    free(recipe->program);
    free(recipe);
}

static int write_recipe(const struct code *code, const union recipe_key *key,
                        struct builder *builder)
{
    const struct repair *repair = &key->repair;
    unsigned first = columns_first(repair->wanted);
    if (key->kind == GENERAL_DECODE) {
        int status = code_solve(code, repair->lost, repair->wanted, first, builder);
        return status ? status : METHOD_DECODE;
    }
    if (key->kind == FAMILY_DECODE) {
        code->family->decode(code, repair->lost, first, builder);
        return METHOD_DECODE;
    }

    /* A lost column that is not wanted has no replacement to play its part. */
    FOR_COLUMNS (column, repair->lost & ~repair->wanted)
        builder->host[column] = first;
    return code->family->repair(code, repair, builder);
}

static struct recipe *fetch_recipe(const struct code *code, struct cache *cache,
                                   const union recipe_key *key)
{
    struct cache_key cache_key = {key->words, LENGTH(key->words)};
    struct recipe *recipe = (struct recipe *)cache_find(cache, cache_key);
    if (recipe)
        return recipe;

    struct builder builder;
    struct program *program;
    builder_init(&builder, &code->shape);
    int method = builder_finish(&builder, write_recipe(code, key, &builder), &program);
    recipe = method == -ENOMEM ? NULL : malloc(sizeof *recipe);
    if (!recipe) {
        free(program);
        return NULL;
    }

    *recipe = (struct recipe){.program = program, .method = MAX(method, 0)};
    cached_init(&recipe->cached, recipe_destroy);
    cache_insert(cache, cache_key, &recipe->cached,
                 sizeof *recipe + (program ? program_bytes(program) : 0));
    return recipe;
}

/* Takes over `program`, which is NULL if memory ran out, and drops it if it reads a lost symbol. */
static int offer(const struct situation *s, enum method method, struct program *program,
                 struct candidates *out)
{
    size_t words = BITSET_WORDS(code_symbol_count(s->code));
    uint64_t *reads = program ? calloc(words, sizeof *reads) : NULL, clash = 0;
    if (reads) {
        program_reads(program, reads);
        for (size_t i = 0; i < words; i++)
            clash |= reads[i] & s->request->lost[i];
    }
    if (reads && !clash) {
        out->at[out->count++] = (struct candidate){method, program, reads};
        return 0;
    }
    int status = reads ? 0 : -ENOMEM;
    free(program);
    free(reads);
    return status;
}

static int offer_recipe(const struct situation *s, struct cache *cache, const union recipe_key *key,
                        struct candidates *out)
{
    struct recipe *recipe = fetch_recipe(s->code, cache, key);
    if (!recipe)
        return -ENOMEM;

    int status = 0;
    if (recipe->program)
        status = offer(s, recipe->method, program_prune(recipe->program, s->request->wanted), out);
    cached_release(&recipe->cached);
    return status;
}

/* `erased`, and then the worst other columns until only K are left. */
static uint64_t leave_k_columns(const struct situation *s, uint64_t erased)
{
    const struct code_shape *shape = &s->code->shape;
    for (unsigned i = shape->columns; columns_count(erased) < shape->tolerates;)
        erased |= column_bit(s->order[--i]);
    return erased;
}

static int offer_decode_without(const struct situation *s, uint64_t erased, struct cache *cache,
                                struct candidates *out)
{
    const struct code *code = s->code;
    bool structured = code->family->decode && columns_count(erased) == code->shape.tolerates;
    union recipe_key key = {.words = {0}};
    key.kind = structured ? FAMILY_DECODE : GENERAL_DECODE;
    key.repair.lost = erased;
    key.repair.wanted = s->wanted;
    return offer_recipe(s, cache, &key, out);
}

static int offer_column_decodes(const struct situation *s, struct cache *cache,
                                struct candidates *out)
{
    const struct code_shape *shape = &s->code->shape;
    if (!s->code->family->mds)
        return offer_decode_without(s, s->damaged, cache, out);

    /* Pruning may steer clear of stray bad symbols on the columns that are left. */
    uint64_t needed = s->gone | s->wanted;
    unsigned count = columns_count(needed);
    if (count > shape->tolerates)
        return 0;
    int status = offer_decode_without(s, leave_k_columns(s, needed), cache, out);

    /* Keeping to K columns can make a few symbols depend on far more than they need to. */
    bool few_symbols = !s->rebuild && !s->held && shape->alpha > 1 && !shape->whole_reads;
    if (!status && few_symbols && count > 1 && count < shape->tolerates)
        status = offer_decode_without(s, needed, cache, out);
    return status;
}

/* The symbols that could be read from `columns`, except those that cost nothing. */
static const uint64_t *costly_symbols(const struct situation *s, uint64_t columns,
                                      struct arena *arena)
{
    uint64_t *set = code_symbols_of(s->code, columns, arena);
    for (size_t i = 0; set && i < BITSET_WORDS(code_symbol_count(s->code)); i++)
        set[i] &= ~(s->request->lost[i] | (s->request->held ? s->request->held[i] : 0));
    return set;
}

static int offer_general_decode(const struct situation *s, uint64_t avoided, struct candidates *out)
{
    struct builder builder;
    struct system system;
    struct program *program;

    builder_init(&builder, &s->code->shape);
    struct problem problem = {
        .system = &system,
        .unknown = s->request->lost,
        .avoid = costly_symbols(s, avoided, &builder.arena),
        .wanted = s->request->wanted,
        .node = s->wanted ? columns_first(s->wanted) : 0,
    };
    bool ready = code_equations(s->code, &builder.arena, &system);
    int status = builder_finish(&builder, ready ? system_solve(&problem, &builder) : 0, &program);
    return status ? status : offer(s, METHOD_DECODE, program, out);
}

/* Whether every decode so far, with what is held, reads more symbols than there is data. */
static bool reads_too_much(const struct situation *s, const struct candidates *found)
{
    const uint64_t *held = s->request->held;
    for (unsigned c = 0; c < found->count; c++) {
        unsigned reads = 0;
        for (size_t i = 0; i < BITSET_WORDS(code_symbol_count(s->code)); i++)
            reads += columns_count(found->at[c].reads[i] | (held ? held[i] : 0));
        if (reads <= s->code->shape.data)
            return false;
    }
    return true;
}

static int offer_decodes(const struct situation *s, struct cache *cache, struct candidates *out)
{
    int status = s->wanted ? offer_column_decodes(s, cache, out) : 0;
    if (!status && reads_too_much(s, out))
        status = offer_general_decode(s, 0, out);
    if (!status && s->code->family->mds && reads_too_much(s, out))
        status = offer_general_decode(s, leave_k_columns(s, 0), out);
    return status;
}

/*
 * The cooperative repair that every MDS code has: each replacement decodes one part of the bytes,
 * and hands the others their share of it.
 */
static int offer_shared_decode(const struct situation *s, struct candidates *out)
{
    struct builder builder;
    struct program *program;
    builder_init(&builder, &s->code->shape);
    FOR_COLUMNS (column, s->wanted)
        builder_add_part(&builder, out->at[0].program, column);
    int status = builder_finish(&builder, 0, &program);
    return status ? status : offer(s, METHOD_COOPERATIVE, program, out);
}

/* A family's own cooperative repair has more helpers, and so always sends less. */
static bool wants_shared_decode(const struct situation *s, const struct candidates *found)
{
    for (unsigned i = 0; i < found->count; i++)
        if (found->at[i].method == METHOD_COOPERATIVE)
            return false;
    uint64_t parts = columns_count(s->wanted);
    return s->code->family->mds && s->rebuild && parts > 1 &&
           parts * found->at[0].program->term_count <= MAX_SHARED_TERMS;
}

static int offer_repair(const struct situation *s, uint64_t lost, bool save_link,
                        struct cache *cache, struct candidates *out)
{
    union recipe_key key = {.words = {0}};
    key.kind = FAMILY_REPAIR;
    key.repair.lost = lost;
    key.repair.wanted = s->wanted;
    key.repair.save_link = save_link;

    unsigned helpers = 0;
    for (unsigned i = 0; s->code->family->picks_helpers && i < s->code->shape.columns; i++)
        if (!columns_have(lost, s->order[i]))
            key.repair.helpers[helpers++] = s->order[i];
    return offer_recipe(s, cache, &key, out);
}

static int offer_repairs(const struct situation *s, struct cache *cache, struct candidates *out)
{
    enum objective objective = s->request->preference.objective;
    uint64_t needed = s->gone | s->wanted;

    int status = offer_repair(s, s->damaged, false, cache, out);
    if (!status && needed != s->damaged)
        status = offer_repair(s, needed, false, cache, out);
    if (!status && (objective == MINIMISE_LINK || objective == MINIMISE_CROSS_RACK ||
                    (objective == MINIMISE_TIME && s->request->network)))
        status = offer_repair(s, s->damaged, true, cache, out);
    return status;
}

int candidates_find(const struct situation *s, struct cache *cache, struct candidates *out)
{
    out->count = 0;

    /* Any K columns of an MDS code are independent, so fewer say nothing about another. */
    if (s->code->family->mds && s->wanted & s->gone &&
        columns_count(s->gone) > s->code->shape.tolerates)
        return -EIO;

    int status = offer_decodes(s, cache, out);
    if (!status && !out->count)
        status = -EIO;
    if (!status && s->code->family->repair && s->wanted)
        status = offer_repairs(s, cache, out);
    if (!status && wants_shared_decode(s, out))
        status = offer_shared_decode(s, out);
    if (status)
        candidates_free(out);
    return status;
}

void candidates_free(struct candidates *candidates)
{
    for (unsigned i = 0; i < candidates->count; i++) {
        free(candidates->at[i].program);
        free(candidates->at[i].reads);
    }
    candidates->count = 0;
}
