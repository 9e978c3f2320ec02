/*
 * Twin codes (Rashmi, Shah and Kumar).
 *
 * The message is a square matrix M. Nodes of type 0 store its rows encoded with one code, and
 * nodes of type 1 its columns encoded with another: node l holds M g(l) or M^T g(l), where g(l) is
 * its part of that code's generator. For nodes f and l of different types, both can compute
 * g(f)^T M g(l). The values that f gets from k such nodes are its own column, encoded with the
 * other type's code.
 *
 * A base code with nu rows makes g(l) a block of nu vectors and M of side k nu. A node's row
 * r nu + b is then entry r of the product with vector b.
 */
#include <errno.h>
#include <string.h>

#include "codes/columns.h"
#include "codes/generated.h"
#include "codes/name.h"
#include "codes/verify.h"

enum {
    K,
    N0,
    N1
};
enum {
    MAX_SIDE = 42
}; /* of M; the generator grows with its fourth power */

struct twin {
    unsigned k, first_of_type_1, nu, side;
    uint8_t *vectors; /* nu of them for each column, each `side` long */
};

static struct parameters base_parameters(const struct parameters *parameters, unsigned type)
{
    unsigned k = parameters->value[K];
    return (struct parameters){.value = {k, parameters->value[N0 + type] - k}};
}

/* Reed-Solomon is spelled out, since it also exists with no parity at all. */
static bool has_array_base(const struct parameters *parameters)
{
    return parameters->base && parameters->base != &family_rs;
}

static int measure(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error)
{
    unsigned k = parameters->value[K], n = parameters->value[N0] + parameters->value[N1];
    if (parameters->value[N0] < k || parameters->value[N1] < k)
        return fail(error, -EINVAL, "a twin code needs at least k nodes of each type");

    struct code_shape base = {.alpha = 1};
    for (unsigned type = 0; has_array_base(parameters) && type < 2; type++) {
        struct parameters inner = base_parameters(parameters, type);
        if (name_measure(parameters->base, &inner, &base, error))
            return fail(error, -EINVAL, "its base %s:%u+%u is no code: %s", parameters->base->name,
                        k, inner.value[PARITY_COLUMNS], error ? error->text : "");
    }

    unsigned side = k * base.alpha;
    if (side > MAX_SIDE)
        return fail(error, -EINVAL, "k times the rows of the base code is %u, and the limit is %d",
                    side, MAX_SIDE);
    *shape = (struct code_shape){
        .columns = n, .alpha = side * base.alpha, .data = side * side, .tolerates = n - 2 * k + 1};
    return 0;
}

/* Makes each base code as if it were new, so that one which needs a proof gets it. */
static int prove_bases(struct code *code, struct error *error)
{
    int status = 0;
    for (unsigned type = 0; !status && has_array_base(&code->parameters) && type < 2; type++) {
        struct parameters inner = base_parameters(&code->parameters, type);
        struct code *base;
        status = code_construct(code->parameters.base, &inner, &base, error);
        code_free(base);
    }
    return status;
}

static int copy_base_generator(const struct parameters *parameters, unsigned type, uint8_t *vectors,
                               struct error *error)
{
    struct parameters inner = base_parameters(parameters, type);
    char name[CODE_MAX_NAME];
    struct code *base;
    name_format(parameters->base, &inner, name);
    int status = code_load(name, NULL, 0, &base, error);
    if (status)
        return status;

    struct arena arena = {0};
    const uint8_t *generator = generator_matrix(base, &arena);
    if (generator)
        memcpy(vectors, generator, (size_t)code_symbol_count(base) * base->shape.data);
    code_free(base);
    return arena_finish(&arena, 0);
}

static uint8_t *vector_of(const struct twin *twin, unsigned column, unsigned index)
{
    return twin->vectors + (column * twin->nu + index) * twin->side;
}

static int load_type(const struct code *code, unsigned type, struct error *error)
{
    const struct twin *twin = code->details;
    uint8_t *vectors = vector_of(twin, type ? twin->first_of_type_1 : 0, 0);
    if (has_array_base(&code->parameters))
        return copy_base_generator(&code->parameters, type, vectors, error);

    for (unsigned node = 0; node < code->parameters.value[N0 + type]; node++)
        for (unsigned j = 0; j < twin->k; j++)
            *vectors++ = reed_solomon_weight(twin->k, node, j);
    return 0;
}

/* u^T times what `column` stores for its vector `index`. */
static const uint8_t *write_form(const struct twin *twin, uint8_t *form, const uint8_t *u,
                                 unsigned column, unsigned index)
{
    const uint8_t *own = vector_of(twin, column, index);
    bool transposed = column >= twin->first_of_type_1;
    vector_outer_product(form, transposed ? own : u, transposed ? u : own, twin->side);
    return form;
}

static int prepare(struct code *code, struct error *error)
{
    struct twin *twin = code->details = arena_alloc(&code->arena, 1, sizeof *twin);
    uint8_t *vectors = arena_alloc(&code->arena, code_symbol_count(code), 1);
    if (!twin || !vectors || generated_begin(code))
        return -ENOMEM;

    unsigned k = code->parameters.value[K], nu = 1;
    while (k * nu * nu < code->shape.alpha)
        nu++;
    *twin = (struct twin){k, code->parameters.value[N0], nu, k * nu, vectors};
    int status = load_type(code, 0, error);
    if (status || (status = load_type(code, 1, error)))
        return status;

    for (unsigned column = 0; column < code->shape.columns; column++) {
        for (unsigned row = 0; row < code->shape.alpha; row++) {
            uint8_t unit[MAX_SIDE] = {0};
            unit[row / nu] = 1;
            write_form(twin, generated_vector(code, column, row), unit, column, row % nu);
        }
    }
    return generated_finish(code, error);
}

static uint64_t other_type(const struct code *code, unsigned column)
{
    uint64_t type_0 = columns_below(code->parameters.value[N0]);
    return columns_have(type_0, column) ? columns_below(code->shape.columns) & ~type_0 : type_0;
}

/* Takes survivors in the planner's order, then nodes that are `rebuilt`. False if too few. */
static bool rebuild(struct flow *flow, const struct repair *task, unsigned column, uint64_t rebuilt)
{
    const struct twin *twin = flow->code->details;
    uint64_t usable = other_type(flow->code, column), helpers = 0;
    unsigned survivors = flow->code->shape.columns - columns_count(task->lost);
    for (unsigned i = 0; i < survivors && columns_count(helpers) < twin->k; i++)
        helpers |= usable & column_bit(task->helpers[i]);
    for (unsigned pass = 0; pass < 2; pass++)
        FOR_COLUMNS (other, usable & rebuilt & (pass ? ~task->wanted : task->wanted))
            helpers |= columns_count(helpers) < twin->k ? column_bit(other) : 0;
    if (columns_count(helpers) < twin->k)
        return false;

    FOR_COLUMNS (helper, helpers) {
        for (unsigned pair = 0; pair < twin->nu * twin->nu; pair++) {
            const uint8_t *u = vector_of(twin, column, pair / twin->nu);
            flow_send(flow, helper, column,
                      write_form(twin, flow->vector, u, helper, pair % twin->nu));
        }
    }
    return true;
}

/* If one type is short of k nodes, the first round refills it from the other. */
static int repair(const struct code *code, const struct repair *task, struct builder *builder)
{
    struct flow *flow = flow_new(code, task->lost, builder);
    if (!flow)
        return -ENOMEM;

    uint64_t rebuilt = 0;
    for (unsigned round = 0; round < 2; round++) {
        uint64_t before = rebuilt;
        FOR_COLUMNS (column, task->lost & ~before)
            rebuilt |= rebuild(flow, task, column, before) ? column_bit(column) : 0;
    }
    return flow_finish(flow, task->wanted, METHOD_TWIN);
}

const struct family family_twin = {
    .name = "twin",
    .syntax = "twin:k=K,n0=N,n1=N[,base=rs|rdp|evenodd|star|xcode]",
    .example = "twin:k=3,n0=4,n1=5",
    .keys = {"k", "n0", "n1"},
    .takes_base = true,
    .picks_helpers = true,
    .measure = measure,
    .search = prove_bases,
    .prepare = prepare,
    .equations = generated_equations,
    .repair = repair,
};
