#include "codes/program.h"

#include <stdlib.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/columns.h"

static size_t bytes_for(size_t steps, size_t terms)
{
    return sizeof(struct program) + steps * sizeof(struct step) + terms * sizeof(struct term);
}

size_t program_bytes(const struct program *program)
{
    return bytes_for(program->step_count, program->term_count);
}

/* Marks the steps to keep, and counts them and their terms into `size`. */
static void mark_needed(const struct program *program, const uint64_t *wanted, uint32_t *needed,
                        struct program *size)
{
    for (uint32_t i = program->step_count; i-- > 0;) {
        const struct step *step = &program->steps[i];
        if (step->kind == STEP_STORE)
            needed[i] = !wanted || bitset_has(wanted, step->symbol);
        if (!needed[i])
            continue;

        size->step_count++;
        size->term_count += step->count;
        const struct term *terms = step_terms(program, step);
        for (uint32_t t = 0; t < step->count; t++)
            if (terms[t].value >= program->symbols)
                needed[terms[t].value - program->symbols] = true;
    }
}

/* Each mark is replaced by the step's new value, which is there before any later step asks. */
static void copy_needed(const struct program *program, uint32_t *marks, struct program *copy)
{
    uint32_t steps = 0, terms = 0;
    for (uint32_t i = 0; i < program->step_count; i++) {
        if (!marks[i])
            continue;

        const struct step *step = &program->steps[i];
        copy->steps[steps] = *step;
        copy->steps[steps].first = terms;
        marks[i] = program->symbols + steps++;
        for (uint32_t t = 0; t < step->count; t++) {
            struct term term = step_terms(program, step)[t];
            if (term.value >= program->symbols)
                term.value = marks[term.value - program->symbols];
            copy->terms[terms++] = term;
        }
    }
}

struct program *program_prune(const struct program *program, const uint64_t *wanted)
{
    uint32_t *marks = calloc(program->step_count + 1, sizeof *marks);
    if (!marks)
        return NULL;

    struct program head = {
        .alpha = program->alpha, .symbols = program->symbols, .parts = program->parts};
    mark_needed(program, wanted, marks, &head);
    struct program *copy = malloc(program_bytes(&head));
    if (copy) {
        *copy = head;
        copy->steps = (struct step *)(copy + 1);
        copy->terms = (struct term *)(copy->steps + head.step_count);
        copy_needed(program, marks, copy);
    }
    free(marks);
    return copy;
}

void program_reads(const struct program *program, uint64_t *reads)
{
    for (uint32_t t = 0; t < program->term_count; t++)
        if (program->terms[t].value < program->symbols)
            bitset_add(reads, program->terms[t].value);
}

uint64_t program_stored_columns(const struct program *program)
{
    uint64_t columns = 0;
    for (uint32_t i = 0; i < program->step_count; i++)
        if (program->steps[i].kind == STEP_STORE)
            columns |= column_bit(program->steps[i].node);
    return columns;
}

void program_traffic(const struct program *program, const uint8_t *domains, uint64_t lost_columns,
                     struct plan_cost *cost)
{
    unsigned carried[CODE_MAX_COLUMNS] = {0};
    unsigned link = 0, crossing = 0, gather = 0, exchange = 0, busiest = 0, work = 0;

    for (uint32_t i = 0; i < program->step_count; i++) {
        const struct step *step = &program->steps[i];
        if (step->kind == STEP_COMBINE)
            work += step->count;
        if (step->kind != STEP_SEND)
            continue;

        unsigned from = value_node(program, step_terms(program, step)->value), to = step->node;
        link++;
        crossing += domains[from] != domains[to];
        gather += !(lost_columns >> to & 1);
        exchange += lost_columns >> to & lost_columns >> from & 1;
        carried[from]++;
        carried[to]++;
        busiest = MAX(busiest, MAX(carried[from], carried[to]));
    }

    double parts = program->parts;
    cost->link = link / parts;
    cost->cross_rack = crossing / parts;
    cost->gather = gather / parts;
    cost->exchange = exchange / parts;
    cost->busiest = busiest / parts;
    cost->work = work / parts;
}
