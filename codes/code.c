#include "codes/code.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/bitset.h"
#include "codes/columns.h"
#include "codes/name.h"

struct code_shape mds_shape(const struct parameters *parameters, unsigned alpha)
{
    unsigned k = parameters->value[DATA_COLUMNS], m = parameters->value[PARITY_COLUMNS];
    return (struct code_shape){.columns = k + m, .alpha = alpha, .data = k * alpha, .tolerates = m};
}

bool code_equations(const struct code *code, struct arena *arena, struct system *system)
{
    *system = (struct system){.arena = arena, .variables = code_symbol_count(code)};
    code->family->equations(code, system);
    return !arena->failed;
}

uint64_t *code_symbols_of(const struct code *code, uint64_t columns, struct arena *arena)
{
    uint64_t *set = arena_alloc(arena, BITSET_WORDS(code_symbol_count(code)), sizeof *set);
    if (!set)
        return NULL;
    FOR_COLUMNS (column, columns)
        bitset_add_range(set, column * code->shape.alpha, code->shape.alpha);
    return set;
}

static int solve(const struct code *code, struct problem problem, struct builder *builder)
{
    struct system system;
    if (!code_equations(code, &builder->arena, &system))
        return -ENOMEM;
    problem.system = &system;
    return system_solve(&problem, builder);
}

int code_solve(const struct code *code, uint64_t erased, uint64_t wanted, unsigned node,
               struct builder *builder)
{
    struct problem problem = {
        .unknown = code_symbols_of(code, erased, &builder->arena),
        .wanted = code_symbols_of(code, wanted, &builder->arena),
        .node = node,
    };
    return solve(code, problem, builder);
}

/* Encoding is decoding with everything but the data lost. */
static int write_encoder(const struct code *code, struct builder *builder)
{
    uint64_t all = columns_below(code->shape.columns);
    if (code->family->decode) {
        uint64_t parity = all & ~columns_below(code->parameters.value[DATA_COLUMNS]);
        code->family->decode(code, parity, 0, builder);
        return 0;
    }

    uint64_t *parity = code_symbols_of(code, all, &builder->arena);
    if (!parity)
        return -ENOMEM;
    for (unsigned i = 0; i < code->shape.data; i++)
        bitset_remove(parity, code->data_symbols[i]);
    return solve(code, (struct problem){.unknown = parity, .wanted = parity}, builder);
}

int code_use_kernel(struct code *code, const struct kernel *kernel)
{
    struct executable *compiled = executable_compile(code->encoder, kernel);
    if (!compiled)
        return -ENOMEM;
    executable_free(code->compiled_encoder);
    code->compiled_encoder = compiled;
    code->kernel = kernel;
    return 0;
}

/* Everything that comes before the coefficients. */
static int outline(struct code *code, const struct family *family,
                   const struct parameters *parameters, struct error *error)
{
    code->family = family;
    code->parameters = *parameters;
    name_format(family, parameters, code->name);
    int status = kernel_default(&code->kernel, error);
    if (!status)
        status = name_measure(family, parameters, &code->shape, error);
    if (status)
        return status;

    code->coefficient_count = family->coefficient_count ? family->coefficient_count(code) : 0;
    code->coefficients = arena_alloc(&code->arena, code->coefficient_count, 1);
    code->data_symbols = arena_alloc(&code->arena, code->shape.data, sizeof *code->data_symbols);
    if (!code->coefficients || !code->data_symbols)
        return -ENOMEM;
    for (unsigned i = 0; i < code->shape.data; i++)
        code->data_symbols[i] = i;
    return 0;
}

/* Everything that follows from the coefficients. */
static int complete(struct code *code, struct error *error)
{
    int status = code->family->prepare ? code->family->prepare(code, error) : 0;
    if (status)
        return status;

    struct builder builder;
    builder_init(&builder, &code->shape);
    status = builder_finish(&builder, write_encoder(code, &builder), &code->encoder);
    if (status == -EIO)
        return fail(error, -EINVAL, "its coefficients give no encoder");
    return status ? status : code_use_kernel(code, code->kernel);
}

static int hand_over(struct code *code, int status, struct code **out, struct error *error)
{
    *out = status ? NULL : code;
    if (status)
        code_free(code);
    if (status == -ENOMEM)
        fail(error, status, "out of memory");
    return status;
}

int code_construct(const struct family *family, const struct parameters *parameters,
                   struct code **out, struct error *error)
{
    struct code *code = calloc(1, sizeof *code);
    int status = code ? outline(code, family, parameters, error) : -ENOMEM;
    if (!status && family->search)
        status = family->search(code, error);
    if (!status)
        status = complete(code, error);
    return hand_over(code, status, out, error);
}

int code_create(const char *name, struct code **out, struct error *error)
{
    const struct kernel *kernel;
    const struct family *family;
    struct parameters parameters;

    *out = NULL;
    int status = kernel_default(&kernel, error);
    if (!status)
        status = name_parse(name, &family, &parameters, error);
    if (status)
        return status;

    status = code_construct(family, &parameters, out, error);
    if (status == -EINVAL && error) {
        char nearest[CODE_MAX_NAME];
        bool is_nearest = name_nearest(family, &parameters, nearest);
        fail(error, status, "%.100s: %s. %s code that works is %s", name, error->text,
             is_nearest ? "The nearest" : "A smaller", nearest);
    }
    return status;
}

int code_load(const char *name, const uint8_t *coefficients, size_t length, struct code **out,
              struct error *error)
{
    const struct family *family;
    struct parameters parameters;

    *out = NULL;
    int status = name_parse(name, &family, &parameters, error);
    if (status)
        return status;

    struct code *code = calloc(1, sizeof *code);
    status = code ? outline(code, family, &parameters, error) : -ENOMEM;
    if (!status && length != code->coefficient_count) {
        status = -EINVAL;
        fail(error, status, "it needs %zu coefficients, not %zu", code->coefficient_count, length);
    }
    if (!status && length)
        memcpy(code->coefficients, coefficients, length);
    if (!status)
        status = complete(code, error);
    if (status == -EINVAL && error)
        fail(error, status, "cannot load the code %.100s: %s", name, error->text);
    return hand_over(code, status, out, error);
}

void code_free(struct code *code)
{
    if (!code)
        return;
    executable_free(code->compiled_encoder);
    free(code->encoder);
    arena_finish(&code->arena, 0);
    free(code);
}

const char *code_name(const struct code *code)
{
    return code->name;
}

const char *code_family(const struct code *code)
{
    return code->family->name;
}

const uint8_t *code_coefficients(const struct code *code, size_t *length)
{
    *length = code->coefficient_count;
    return code->coefficients;
}

const struct code_shape *code_shape(const struct code *code)
{
    return &code->shape;
}

unsigned code_data_symbol(const struct code *code, unsigned index)
{
    return code->data_symbols[index];
}

unsigned code_column_group(const struct code *code, unsigned column)
{
    return code->family->group ? code->family->group(code, column) : column;
}

int code_audit(const struct code *code)
{
    return code->family->audit ? code->family->audit(code) : 0;
}

bool code_survives(const struct code *code, uint64_t lost_columns)
{
    lost_columns &= columns_below(code->shape.columns);
    unsigned lost = columns_count(lost_columns);
    if (lost <= code->shape.tolerates)
        return true;
    if ((code->shape.columns - lost) * code->shape.alpha < code->shape.data)
        return false;

    /* Only a code that stores more than an MDS one gets here. Out of memory counts as no. */
    struct builder builder;
    builder_init(&builder, &code->shape);
    int status = code_solve(code, lost_columns, lost_columns, 0, &builder);
    return !arena_finish(&builder.arena, status);
}

int code_encode(const struct code *code, uint8_t *const *symbols, size_t length)
{
    return executable_run(code->compiled_encoder, symbols, length);
}
