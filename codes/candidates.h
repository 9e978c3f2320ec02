/* Finds the programs that could answer a request. The planner prices them and picks one. */
#pragma once

#include "codes/cache.h"
#include "codes/family.h"

#define MAX_CANDIDATES 8

/* A request, with what follows from it for each column. */
struct situation {
    const struct code *code;
    const struct plan_request *request;
    uint64_t damaged; /* columns with a lost symbol */
    uint64_t gone;    /* columns with nothing else */
    uint64_t wanted;  /* columns with a wanted symbol */
    uint64_t held;    /* columns with a held symbol */
    bool rebuild;     /* whole columns are wanted, and nothing is held */
    uint8_t domains[CODE_MAX_COLUMNS];
    uint8_t order[CODE_MAX_COLUMNS]; /* all columns, from the best to read to the worst */
};

/* `turn` takes the place of the request's own. */
void situation_init(struct situation *situation, const struct code *code,
                    const struct plan_request *request, unsigned turn);

/* Each program stores exactly the wanted symbols and reads no lost one. The first is a decode. */
struct candidates {
    unsigned count;
    struct candidate {
        enum method method;
        struct program *program;
        uint64_t *reads;
    } at[MAX_CANDIDATES];
};

/* `cache` keeps programs for whole columns. -EIO if the wanted symbols are not determined. */
int candidates_find(const struct situation *situation, struct cache *cache, struct candidates *out);
void candidates_free(struct candidates *candidates);
