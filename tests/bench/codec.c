/*
 * The speed of the codes on one thread, beside ISA-L's Reed-Solomon encoder for the same K and M.
 *
 * Each round times every operation of a code once, on the same buffers, so that a noisy machine
 * affects them alike. The figures are medians over the rounds, and a ratio is the median of the
 * ratios within a round.
 *
 *     bench-codec                  the targets, then every family
 *     bench-codec CODE KIB         one code, with columns of that size
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/columns.h"
#include "codes/family.h"
#include "codes/field.h"

enum {
    ROUNDS = 21,
    PAGE = 4096
};
#define ROUND_SECONDS 0.005

enum operation {
    ISAL,
    ENCODE,
    DECODE,
    REPAIR,
    OPERATIONS
};

struct bench {
    struct arena arena;
    struct code *code;
    struct planner *planner;
    struct plan *plans[OPERATIONS];
    size_t symbol_bytes;
    uint8_t **symbols;
    uint8_t *columns[CODE_MAX_COLUMNS], *isal_tables;
};

struct result {
    double speed[OPERATIONS]; /* GB/s: of data, but for REPAIR of the column rebuilt */
    double ratio[OPERATIONS]; /* to ISA-L */
};

static _Noreturn void give_up(const char *message)
{
    fprintf(stderr, "bench-codec: %s\n", message);
    exit(EXIT_FAILURE);
}

static void require(bool condition, const char *message)
{
    if (!condition)
        give_up(message);
}

static void *allocate(struct bench *b, size_t count, size_t size)
{
    void *memory = arena_alloc(&b->arena, count, size);
    require(memory, "out of memory");
    return memory;
}

static void lay_out_stripe(struct bench *b)
{
    const struct code_shape *shape = code_shape(b->code);
    size_t symbols = code_symbol_count(b->code), bytes = symbols * b->symbol_bytes;
    uint8_t *stripe = allocate(b, bytes + PAGE, 1);
    stripe += -(uintptr_t)stripe % PAGE;

    uint64_t seed = 0;
    for (size_t at = 0; at < bytes; at += sizeof seed)
        memcpy(stripe + at, &(uint64_t){random_next(&seed)}, sizeof seed);
    b->symbols = allocate(b, symbols, sizeof *b->symbols);
    for (size_t s = 0; s < symbols; s++)
        b->symbols[s] = stripe + s * b->symbol_bytes;
    for (size_t column = 0; column < shape->columns; column++)
        b->columns[column] = b->symbols[column * shape->alpha];
}

static void prepare_isal(struct bench *b)
{
    const struct code_shape *shape = code_shape(b->code);
    int n = (int)shape->columns, m = (int)shape->tolerates, k = n - m;
    uint8_t *matrix = allocate(b, n, k);
    b->isal_tables = allocate(b, 32 * k, m);
    gf_gen_cauchy1_matrix(matrix, n, k);
    ec_init_tables(k, m, matrix + k * k, b->isal_tables);
}

/* A read of the whole stripe without its first `count` columns, or else their rebuild. */
static struct plan *plan_loss(struct bench *b, unsigned count, bool read)
{
    uint64_t *lost = code_symbols_of(b->code, columns_below(count), &b->arena);
    uint64_t *wanted = code_symbols_of(b->code, 0, &b->arena);
    uint64_t *held = code_symbols_of(b->code, 0, &b->arena);
    if (!lost || !wanted || !held)
        give_up("out of memory");
    for (unsigned i = 0; read && i < code_shape(b->code)->data; i++) {
        unsigned symbol = code_data_symbol(b->code, i);
        bitset_add(bitset_has(lost, symbol) ? wanted : held, symbol);
    }

    struct plan_request request = {.lost = lost,
                                   .wanted = read ? wanted : lost,
                                   .held = held,
                                   .symbol_bytes = b->symbol_bytes};
    struct plan *plan;
    require(!planner_choose(b->planner, &request, &plan), "no plan");
    return plan;
}

static void perform(const struct bench *b, enum operation operation)
{
    const struct code_shape *shape = code_shape(b->code);
    int m = (int)shape->tolerates, k = (int)shape->columns - m, status = 0;
    uint8_t **columns = (uint8_t **)b->columns;
    if (operation == ISAL)
        ec_encode_data((int)(shape->alpha * b->symbol_bytes), k, m, b->isal_tables, columns,
                       columns + k);
    else if (operation == ENCODE)
        status = code_encode(b->code, b->symbols, b->symbol_bytes);
    else
        status = plan_run(b->plans[operation], b->symbols, b->symbol_bytes);
    require(!status, "out of memory");
}

static double cpu_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static double measure_speed(const struct bench *b, enum operation operation)
{
    const struct code_shape *shape = code_shape(b->code);
    unsigned isal_symbols = (shape->columns - shape->tolerates) * shape->alpha;
    size_t symbols = operation == ISAL     ? isal_symbols
                     : operation == REPAIR ? shape->alpha
                                           : shape->data;
    perform(b, operation);

    /* Batches grow, so that reading the clock costs next to nothing. */
    double start = cpu_seconds(), elapsed = 0, done = 0;
    for (unsigned batch = 1; elapsed < ROUND_SECONDS; batch += batch / 2 + 1) {
        for (unsigned i = 0; i < batch; i++)
            perform(b, operation);
        done += batch;
        elapsed = cpu_seconds() - start;
    }
    return done * (double)(symbols * b->symbol_bytes) / elapsed / 1e9;
}

static int compare_doubles(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median(double *values)
{
    qsort(values, ROUNDS, sizeof *values, compare_doubles);
    return values[ROUNDS / 2];
}

static struct result run_rounds(const struct bench *b)
{
    double speeds[OPERATIONS][ROUNDS], ratios[OPERATIONS][ROUNDS];
    struct result result;
    for (unsigned round = 0; round < ROUNDS; round++) {
        for (enum operation operation = ISAL; operation < OPERATIONS; operation++) {
            speeds[operation][round] = measure_speed(b, operation);
            ratios[operation][round] = speeds[operation][round] / speeds[ISAL][round];
        }
    }
    for (enum operation operation = ISAL; operation < OPERATIONS; operation++) {
        result.speed[operation] = median(speeds[operation]);
        result.ratio[operation] = median(ratios[operation]);
    }
    return result;
}

static struct result run_code(const char *name, size_t column_kib, const struct kernel *kernel)
{
    struct bench b = {0};
    struct error error;
    require(!code_create(name, &b.code, &error), error.text);
    require(!code_use_kernel(b.code, kernel), "out of memory");

    const struct code_shape *shape = code_shape(b.code);
    size_t share = divide_up(column_kib * KIB, shape->alpha);
    b.symbol_bytes = round_up(share, share >= PAGE ? PAGE : KERNEL_UNIT);
    b.planner = planner_new(b.code);
    require(b.planner, "out of memory");
    lay_out_stripe(&b);
    prepare_isal(&b);
    b.plans[DECODE] = plan_loss(&b, MIN(shape->tolerates, 2), true);
    b.plans[REPAIR] = plan_loss(&b, 1, false);

    struct result result = run_rounds(&b);
    plan_release(b.plans[DECODE]);
    plan_release(b.plans[REPAIR]);
    planner_free(b.planner);
    code_free(b.code);
    arena_finish(&b.arena, 0);
    return result;
}

enum condition {
    ANY_CPU,
    WITH_GFNI,
    WITHOUT_GFNI,
};

static const struct target {
    const char *code;
    unsigned column_kib;
    enum operation operation;
    double ratio;
    enum condition condition;
} targets[] = {
    {"rs:4+2", 64, ENCODE, 1.6, WITH_GFNI},        {"rs:8+3", 64, ENCODE, 1.6, WITH_GFNI},
    {"rs:10+4", 64, ENCODE, 1.6, WITH_GFNI},       {"rdp:4+2", 64, ENCODE, 1.6, WITH_GFNI},
    {"rdp:6+2", 64, ENCODE, 1.6, WITH_GFNI},       {"rs:4+2", 64, ENCODE, 0.95, WITHOUT_GFNI},
    {"rs:10+4", 1024, ENCODE, 0.95, WITHOUT_GFNI}, {"less:10+4", 1024, ENCODE, 0.7, ANY_CPU},
    {"clay:4+2", 1024, ENCODE, 0.7, ANY_CPU},      {"clay:4+2", 1024, DECODE, 0.7, ANY_CPU},
    {"clay:8+4", 1024, ENCODE, 0.45, ANY_CPU},
};

static bool uses_gfni(const struct kernel *kernel)
{
    return strstr(kernel->name, "gfni") != NULL;
}

static void print_target(const struct target *target, const struct kernel *kernel)
{
    for (unsigned i = 0; target->condition == WITHOUT_GFNI && uses_gfni(kernel); i++)
        kernel = kernel_at(i);
    struct result result = run_code(target->code, target->column_kib, kernel);

    const char *verdict = result.ratio[target->operation] < target->ratio ? "missed" : "met";
    if (target->condition == WITH_GFNI && !uses_gfni(kernel))
        verdict = "for GFNI only";
    printf("%-10s %-9s %-11s %5u %6.1f %6.1f %6.2f %6.2f %s\n", target->code,
           target->operation == ENCODE ? "encode" : "decode 2", kernel->name, target->column_kib,
           result.speed[target->operation], result.speed[ISAL], result.ratio[target->operation],
           target->ratio, verdict);
}

static void print_targets(const struct kernel *kernel)
{
    printf("%-10s %-9s %-11s %5s %6s %6s %6s %6s\n", "code", "operation", "kernel", "KiB", "GB/s",
           "ISA-L", "ratio", "target");
    for (size_t i = 0; i < LENGTH(targets); i++)
        print_target(&targets[i], kernel);
}

static void print_speeds(const char *const *names, size_t count, size_t column_kib,
                         const struct kernel *kernel)
{
    printf("GB/s with %zu KiB columns: of data, but for a repair of the column rebuilt.\n"
           "In brackets, as a multiple of ISA-L's encoding.\n",
           column_kib);
    printf("%-33s %6s %13s %13s %7s\n", "code", "ISA-L", "encode", "decode 2", "repair");
    for (size_t i = 0; i < count; i++) {
        struct result result = run_code(names[i], column_kib, kernel);
        printf("%-33s %6.1f %6.1f (%4.2f) %6.1f (%4.2f) %7.1f\n", names[i], result.speed[ISAL],
               result.speed[ENCODE], result.ratio[ENCODE], result.speed[DECODE],
               result.ratio[DECODE], result.speed[REPAIR]);
    }
}

int main(int argc, char **argv)
{
    static const char *const every_family[] = {
        "rs:4+2",
        "rs:10+4",
        "rdp:4+2",
        "evenodd:5+2",
        "evenodd:11+4",
        "star:7+3",
        "xcode:5+2",
        "clay:4+2",
        "clay:8+3",
        "clay:10+4",
        "less:4+2",
        "less:10+4",
        "miser:4+4",
        "hadamard:4+2",
        "hadamard:4+4",
        "mbcr:n=7,k=3,d=4,t=3",
        "twin:k=4,n0=6,n1=6",
        "twin:k=4,n0=6,n1=6,base=rdp",
        "rack:n=12,k=7,racks=4,d=2,f=2,e=2",
    };
    const struct kernel *kernel;
    struct error error;
    size_t column_kib = argc == 3 ? strtoul(argv[2], NULL, 10) : 1024;
    require((argc == 1 || argc == 3) && column_kib && column_kib <= 64 * KIB,
            "usage: bench-codec [CODE COLUMN-KIB]");
    require(!kernel_default(&kernel, &error), error.text);

    printf("Default kernel %s, one thread, medians of %d rounds\n\n", kernel->name, ROUNDS);
    if (argc == 3) {
        print_speeds((const char *const *)argv + 1, 1, column_kib, kernel);
        return EXIT_SUCCESS;
    }
    print_targets(kernel);
    putchar('\n');
    print_speeds(every_family, LENGTH(every_family), column_kib, kernel);
    return EXIT_SUCCESS;
}
