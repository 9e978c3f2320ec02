/* The parts of `mendfs explain`. */
#pragma once

#include "codes/survey.h"

struct explanation {
    const struct code *code;
    struct scenario scenario;
    bool has_racks;                   /* otherwise each node counts as a domain of its own */
    struct plan *plans[METHOD_COUNT]; /* NULL where a method does not apply */
    enum method chosen;
    enum method chosen_on_hosts; /* by the same preference, if the scenario has no network */
    unsigned per_host;
};

void explanation_print(const struct explanation *explanation);
void explanation_print_json(const struct explanation *explanation);
