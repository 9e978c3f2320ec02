/* The comparison behind `mendfs codes`: one code of each family that fits, with its costs. */
#pragma once

#include <stdio.h>

#include "codes/bounds.h"
#include "codes/code.h"

#define COMPARISON_MAX_CODES 32

/* Means over the possible losses, in columns for each column rebuilt. 0 where there is none. */
struct compared_code {
    char name[CODE_MAX_NAME];
    struct code_shape shape;
    double disk[2];    /* of the plan that reads least, for one loss and for two */
    double link[2];    /* of the plan that sends least */
    double cross_rack; /* of the plan that sends least between racks, for one loss */
    double seeks;      /* of the plan that reads least, for one loss */
    double over_bound; /* link[0] as a multiple of the cut-set bound at this code's storage */
};

struct comparison {
    unsigned columns, tolerates;
    unsigned racks; /* 0, or a divisor of `columns` */
    unsigned count;
    struct compared_code codes[COMPARISON_MAX_CODES];
};

/* Fills in the codes, given the first three fields. */
int comparison_run(struct comparison *comparison, struct error *error);

/* Plots storage against repair traffic. The caller checks `file` for errors. */
void comparison_plot(const struct comparison *comparison, FILE *file);
