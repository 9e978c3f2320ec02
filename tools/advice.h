/* Which code suits a slow network, as `create`, `codes` and `explain` say it. */
#pragma once

#include <jansson.h>

#include "codes/code.h"

struct advised_code {
    char name[CODE_MAX_NAME]; /* empty if there is none */
    double sends;             /* bytes per byte rebuilt, with one node lost */
    double usable;
};

/* The codes that send least. All zero to begin with. */
struct advice {
    struct advised_code of_full_space; /* among those that spend no more than their parity */
    struct advised_code of_all;
};

/* Among codes that send as much, the one with most space stays, and then the first. */
void advice_consider(struct advice *advice, const char *name, const struct code_shape *shape,
                     double sends);

/*
 * Considers a code and its likely rivals, for hosts with so many of a stripe's columns each.
 * Returns what the code itself sends, or 0 if memory is short.
 */
double advice_compare(struct advice *advice, const struct code *code, unsigned per_host);

void advice_print(const struct advice *advice);
json_t *advice_json(const struct advice *advice);
