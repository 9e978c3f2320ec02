/*
 * The planner: prices every way to recover some lost symbols, and picks the cheapest.
 *
 * Sets of symbols are bitsets of columns * alpha bits. A planner caches its plans in bounded
 * memory, and may be shared between threads. It borrows its code, and outlives its plans.
 */
#pragma once

#include "codes/network.h"

enum method {
    METHOD_DECODE,
    METHOD_ARRAY,
    METHOD_COOPERATIVE,
    METHOD_TWIN,
    METHOD_COUNT,
};

enum objective {
    MINIMISE_TIME, /* of the disks, seeks included; over a network, of disks and links */
    MINIMISE_DISK,
    MINIMISE_LINK,
    MINIMISE_CROSS_RACK,
};

/* What the user asked for. All zero is the default. */
struct plan_preference {
    enum objective objective;
    bool force_method; /* use `method` where it applies, and the cheapest plan elsewhere */
    enum method method;
};

struct plan_request {
    const uint64_t *lost;   /* symbols that cannot be read */
    const uint64_t *wanted; /* the lost symbols to compute */
    const uint64_t *held;   /* symbols that the caller reads anyway, at no cost; may be NULL */
    const uint8_t *domains; /* each column's failure domain; NULL for the code's own groups */
    uint64_t rotating;      /* a bit for each column on a rotating disk */
    size_t symbol_bytes;    /* how much of each symbol will be read: weighs seeks against bytes */
    unsigned turn;          /* any number that differs between stripes: spreads equal plans */
    struct plan_preference preference;

    /* NULL if one process runs the plan. Link costs are then as if each node were a host. */
    const struct network *network;
};

/* In symbols, counted from the program. */
struct plan_cost {
    double disk, link, cross_rack;
    unsigned seeks; /* runs of adjacent symbols read */

    double gather;   /* the part of `link` from helper to helper, before the download */
    double exchange; /* the part of `link` between replacements, after it */
    double busiest;  /* the most that one node sends and receives */
    double here;     /* the part of `link` that the mounting host sends or receives */
    double work;     /* symbols multiplied and added */
};

struct planner;
struct plan;

struct planner *planner_new(const struct code *code);
void planner_free(struct planner *planner);

/* -EIO if the surviving symbols do not determine the wanted ones. */
int planner_choose(struct planner *planner, const struct plan_request *request, struct plan **out);
void plan_release(struct plan *plan);

/*
 * The best plan of each method, or NULL where none applies, and the method of the plan that
 * planner_choose() gives. The caller releases each.
 */
int planner_compare(struct planner *planner, const struct plan_request *request,
                    struct plan *plans[METHOD_COUNT], enum method *chosen);

/* What one seek of a rotating disk is charged, in bytes that could have been read meanwhile. */
#define PLAN_SEEK_BYTES (1 << 20)

/*
 * What MINIMISE_TIME minimises. Without a network, that is in bytes read. With one it is the
 * seconds for which the stripe keeps its busiest disk or link, since they all work at once.
 */
double plan_time(const struct plan *plan);

/* The steps that plan_run() performs: see program.h and verify.h. */
const struct program *plan_program(const struct plan *plan);

enum method plan_method(const struct plan *plan);
const struct plan_cost *plan_cost(const struct plan *plan);

/* The symbols that a plain decode reads for the same request. */
unsigned plan_decode_reads(const struct plan *plan);

/* The set of symbols that the plan reads, held ones included. */
const uint64_t *plan_reads(const struct plan *plan);

/*
 * Computes the wanted symbols. `symbols` is as for code_encode(), but only the pointers of read
 * and wanted symbols are used, and only the wanted ones are written. Any range of bytes, the same
 * in each symbol, may be computed on its own. Fails only with -ENOMEM.
 */
int plan_run(const struct plan *plan, uint8_t *const *symbols, size_t length);

const char *method_name(enum method method);

/* Each takes the word of the command line, in any letter case, or fails with the choices. */
int method_parse(const char *word, enum method *out, struct error *error);
int objective_parse(const char *word, enum objective *out, struct error *error);
