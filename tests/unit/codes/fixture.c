#include "tests/unit/codes/fixture.h"

#include <stdlib.h>
#include <string.h>

#include "codes/verify.h"

struct code *must_create(const char *name)
{
    struct code *code;
    struct error error;
    EXPECT(!code_create(name, &code, &error), "%s", error.text);
    return code;
}

static void *must_alloc(struct fixture *f, size_t count, size_t size)
{
    void *memory = arena_alloc(&f->arena, count, size);
    if (!memory)
        abort();
    return memory;
}

static uint8_t **new_stripe(struct fixture *f)
{
    uint8_t **symbols = must_alloc(f, f->symbols, sizeof *symbols);
    uint8_t *bytes = must_alloc(f, f->symbols * f->length + KERNEL_UNIT, 1);
    bytes += -(uintptr_t)bytes % KERNEL_UNIT;
    for (unsigned s = 0; s < f->symbols; s++)
        symbols[s] = bytes + s * f->length;
    return symbols;
}

struct fixture *fixture_new(const char *name, size_t length)
{
    struct fixture *f = malloc(sizeof *f);
    if (!f)
        abort();
    *f = (struct fixture){.code = must_create(name), .length = length, .seed = test_seed()};
    f->planner = planner_new(f->code);
    f->shape = *code_shape(f->code);
    f->symbols = f->shape.columns * f->shape.alpha;
    f->original = new_stripe(f);
    f->repaired = new_stripe(f);
    f->request = (struct plan_request){
        .lost = f->lost = must_alloc(f, BITSET_WORDS(f->symbols), sizeof(uint64_t)),
        .wanted = f->wanted = must_alloc(f, BITSET_WORDS(f->symbols), sizeof(uint64_t)),
        .held = f->held = must_alloc(f, BITSET_WORDS(f->symbols), sizeof(uint64_t)),
        .symbol_bytes = 64 * KIB,
    };

    for (unsigned i = 0; i < f->shape.data; i++) {
        for (size_t at = 0; at < length; at += sizeof(uint64_t)) {
            uint64_t word = random_next(&f->seed);
            memcpy(f->original[code_data_symbol(f->code, i)] + at, &word, sizeof word);
        }
    }
    ck_assert_int_eq(code_encode(f->code, f->original, length), 0);
    return f;
}

void fixture_free(struct fixture *f)
{
    planner_free(f->planner);
    code_free(f->code);
    arena_finish(&f->arena, 0);
    free(f);
}

void fixture_use_kernel(struct fixture *f, const struct kernel *kernel)
{
    planner_free(f->planner);
    ck_assert_int_eq(code_use_kernel(f->code, kernel), 0);
    f->planner = planner_new(f->code);

    memset(f->repaired[0], 0xa5, f->symbols * f->length);
    for (unsigned i = 0; i < f->shape.data; i++) {
        unsigned symbol = code_data_symbol(f->code, i);
        memcpy(f->repaired[symbol], f->original[symbol], f->length);
    }
    ck_assert_int_eq(code_encode(f->code, f->repaired, f->length), 0);
    EXPECT(!memcmp(f->repaired[0], f->original[0], f->symbols * f->length),
           "%s encodes differently with %s", code_name(f->code), kernel->name);
}

void fixture_lose(struct fixture *f, uint64_t lost, uint64_t wanted)
{
    size_t bytes = BITSET_WORDS(f->symbols) * sizeof(uint64_t);
    memset(f->lost, 0, bytes);
    memset(f->wanted, 0, bytes);
    memset(f->held, 0, bytes);
    FOR_COLUMNS (column, lost)
        bitset_add_range(f->lost, column * f->shape.alpha, f->shape.alpha);
    FOR_COLUMNS (column, wanted)
        bitset_add_range(f->wanted, column * f->shape.alpha, f->shape.alpha);
}

uint64_t fixture_random_columns(struct fixture *f, unsigned count)
{
    uint64_t columns = 0;
    while (columns_count(columns) < count)
        columns |= column_bit(random_below(&f->seed, f->shape.columns));
    return columns;
}

void fixture_run(struct fixture *f, const struct plan *plan)
{
    uint8_t **symbols = calloc(f->symbols, sizeof *symbols);
    if (!symbols)
        abort();
    for (unsigned s = 0; s < f->symbols; s++) {
        if (bitset_has(f->wanted, s))
            symbols[s] = memset(f->repaired[s], 0xa5, f->length);
        else if (bitset_has(plan_reads(plan), s) && !bitset_has(f->lost, s))
            symbols[s] = f->original[s];
    }
    int status = plan_run(plan, symbols, f->length);
    free(symbols);

    EXPECT(!status, "running a plan gave %d", status);
    for (unsigned s = 0; s < f->symbols; s++)
        EXPECT(!bitset_has(f->wanted, s) || !memcmp(f->repaired[s], f->original[s], f->length),
               "%s, %s: symbol %u comes out wrong", code_name(f->code),
               method_name(plan_method(plan)), s);
}

void fixture_check(struct fixture *f, const struct plan *plan)
{
    struct error error;
    EXPECT(!program_verify(plan_program(plan), f->code, f->lost, f->wanted, &error), "%s, %s: %s",
           code_name(f->code), method_name(plan_method(plan)), error.text);
    fixture_run(f, plan);
}

struct plan *fixture_plan(struct fixture *f)
{
    struct plan *plan;
    int status = planner_choose(f->planner, &f->request, &plan);
    EXPECT(!status, "%s: planning gave %d", code_name(f->code), status);
    fixture_check(f, plan);
    return plan;
}

void fixture_check_every_method(struct fixture *f, bool verify)
{
    struct plan *plans[METHOD_COUNT];
    enum method chosen;
    int status = planner_compare(f->planner, &f->request, plans, &chosen);
    EXPECT(!status, "%s: planning gave %d", code_name(f->code), status);

    double decode = plan_cost(plans[METHOD_DECODE])->disk;
    EXPECT(decode <= f->shape.data, "%s: a decode reads %g", code_name(f->code), decode);
    EXPECT(f->request.preference.objective != MINIMISE_TIME ||
               plan_cost(plans[chosen])->disk <= decode,
           "%s: the default plan reads more than a decode", code_name(f->code));
    for (enum method method = 0; method < METHOD_COUNT; method++) {
        if (plans[method])
            (verify ? fixture_check : fixture_run)(f, plans[method]);
        plan_release(plans[method]);
    }
}

unsigned fixture_total_reads(const struct fixture *f, const struct plan *plan)
{
    unsigned total = 0;
    for (size_t i = 0; i < BITSET_WORDS(f->symbols); i++)
        total += columns_count(plan_reads(plan)[i] | f->held[i]);
    return total;
}
