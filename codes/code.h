/*
 * An erasure code: the shape of a stripe, and how to encode one.
 *
 * A stripe has `columns` columns of `alpha` symbols. Symbol number s is row s % alpha of column
 * s / alpha. Every code is systematic: each data symbol is stored somewhere as it is.
 *
 * A code is immutable once made, so any number of threads may share it.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/error.h"

#define CODE_MAX_COLUMNS 64
#define CODE_MAX_TOLERANCE 15
#define CODE_MAX_ALPHA 4096
#define CODE_MAX_NAME 96 /* with the terminator */
#define CODE_MAX_COEFFICIENTS 65536

struct code;

struct code_shape {
    unsigned columns;
    unsigned alpha;
    unsigned data;      /* data symbols in a stripe */
    unsigned tolerates; /* any this many columns may be lost */
    bool whole_reads;   /* repairs read whole columns, so small symbols cost nothing */
};

/* Makes a code from a name as users type it, searching for coefficients if it needs any. */
int code_create(const char *name, struct code **out, struct error *error);

/* Makes the code that code_name() and code_coefficients() described. Both may be corrupt. */
int code_load(const char *name, const uint8_t *coefficients, size_t length, struct code **out,
              struct error *error);

void code_free(struct code *code);

/* The canonical name, such as "clay:4+2". */
const char *code_name(const struct code *code);

/* The part of the name before the colon. */
const char *code_family(const struct code *code);

/* What a search found, to be stored with the name. Empty for most families. */
const uint8_t *code_coefficients(const struct code *code, size_t *length);

const struct code_shape *code_shape(const struct code *code);

/* The number of the symbol that stores data symbol `index`. It rises with `index`. */
unsigned code_data_symbol(const struct code *code, unsigned index);

/*
 * Columns of one group are best kept in one failure domain: a Clay section, or a rack. Groups
 * count from 0. Where the code has no preference, each column is its own group.
 */
unsigned code_column_group(const struct code *code, unsigned column);

/*
 * Proves again what the search for a loaded code's coefficients did, in case that miscomputed.
 * -EIO if they do not survive every loss that the code claims to.
 */
int code_audit(const struct code *code);

/* Whether the data survives the loss of these columns, given as a bit for each. */
bool code_survives(const struct code *code, uint64_t lost_columns);

/*
 * Computes every other symbol from the data symbols. `symbols` has a pointer for each symbol of
 * the stripe, to `length` bytes, a multiple of 64, aligned to 64. Fails only with -ENOMEM.
 */
int code_encode(const struct code *code, uint8_t *const *symbols, size_t length);

struct kernel;

/* For tests and benchmarks: switches to a kernel of kernel.h, before the code is shared. */
int code_use_kernel(struct code *code, const struct kernel *kernel);
