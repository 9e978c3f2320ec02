/*
 * What a family of codes supplies, and the inside of a code. Private to codes/.
 *
 * A family must give its shape and its equations. Encoding and decoding follow from those. It may
 * add a faster decoder, and a repair that beats decoding.
 */
#pragma once

#include "codes/executor.h"
#include "codes/system.h"

#define MAX_PARAMETERS 6

/* The numbers in a code's name, in the order of the family's keys. */
struct parameters {
    unsigned value[MAX_PARAMETERS];
    const struct family *base; /* what `base=` names, or NULL */
};

enum {
    DATA_COLUMNS,
    PARITY_COLUMNS
}; /* the places of K and M in a name like rs:K+M */

/* A repair of whole columns. Sets of columns have a bit for each. */
struct repair {
    uint64_t lost, wanted;
    uint8_t helpers[CODE_MAX_COLUMNS]; /* the survivors, best first, if the family picks helpers */
    bool save_link;                    /* send less, even if that reads more */
};

struct family {
    const char *name;
    const char *syntax, *example;
    const char *keys[MAX_PARAMETERS]; /* for a name like rs:K+M, the first two are "K" and "M" */
    bool mds;                         /* any K columns give the rest, and hold just the data */
    bool takes_base, can_be_base;
    bool picks_helpers;
    bool slow_search; /* search() can take a good part of a second */

    /* Optional: fills in the parameters that the name left out, which are PARAMETER_UNSET. */
    void (*set_defaults)(struct parameters *parameters);

    /* Works out the shape, or names the rule that is broken. Each parameter is 1 to 64. Cheap. */
    int (*measure)(const struct parameters *parameters, struct code_shape *shape,
                   struct error *error);

    /* Optional: how many coefficients are stored with the name. */
    size_t (*coefficient_count)(const struct code *code);

    /* Optional, and only for a new code: finds coefficients, or proves that it needs none. */
    int (*search)(struct code *code, struct error *error);

    /* For a family that has coefficients: as code_audit(). */
    int (*audit)(const struct code *code);

    /* Optional: derives the code's other fields from coefficients that may be corrupt. */
    int (*prepare)(struct code *code, struct error *error);

    /* Adds the equations, and raises `variables` if they have auxiliary ones. */
    void (*equations)(const struct code *code, struct system *system);

    /* Optional: has `node` compute and store the M `erased` columns from the other K. */
    void (*decode)(const struct code *code, uint64_t erased, unsigned node,
                   struct builder *builder);

    /* Optional: stores the wanted columns and returns the method. -EIO if it does not apply. */
    int (*repair)(const struct code *code, const struct repair *repair, struct builder *builder);

    /* Optional: as code_column_group(). */
    unsigned (*group)(const struct code *code, unsigned column);
};

#define PARAMETER_UNSET UINT32_MAX

extern const struct family family_rs, family_rdp, family_evenodd, family_star, family_xcode,
    family_clay, family_less, family_miser, family_hadamard, family_mbcr, family_twin, family_rack;

struct code {
    struct arena arena;
    const struct family *family;
    struct parameters parameters;
    struct code_shape shape;
    char name[CODE_MAX_NAME];

    uint8_t *coefficients;
    size_t coefficient_count;
    uint32_t *data_symbols; /* the first symbols of the stripe, unless prepare() says otherwise */
    uint8_t *generator;     /* these two are for generated.h */
    uint8_t *systematic;
    void *details; /* the family's own */

    const struct kernel *kernel;
    struct program *encoder;
    struct executable *compiled_encoder;
};

/* The shape of an MDS code with `alpha` rows. */
struct code_shape mds_shape(const struct parameters *parameters, unsigned alpha);

/* Makes a new code from parameters, as code_create() does from a name. */
int code_construct(const struct family *family, const struct parameters *parameters,
                   struct code **out, struct error *error);

/* The code's equations, in `arena`. False if out of memory. */
bool code_equations(const struct code *code, struct arena *arena, struct system *system);

/* The set of all symbols in `columns`. NULL if out of memory. */
uint64_t *code_symbols_of(const struct code *code, uint64_t columns, struct arena *arena);

/* The general decoder: has `node` store the `wanted` columns, reading no `erased` one. */
int code_solve(const struct code *code, uint64_t erased, uint64_t wanted, unsigned node,
               struct builder *builder);

static inline unsigned code_symbol_count(const struct code *code)
{
    return code->shape.columns * code->shape.alpha;
}
