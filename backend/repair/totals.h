/* What repairs have done and cost. */
#pragma once

#include "codes/plan.h"

struct repair_totals {
    uint64_t rebuilt_bytes;
    uint64_t copied_bytes; /* the part of those that needed no computing */
    uint64_t disk_read_bytes, decode_read_bytes, link_bytes, cross_rack_bytes;
    uint64_t wire_bytes, wire_bytes_here; /* really sent, and the mounting host's part of that */
    uint64_t methods[METHOD_COUNT];       /* in stripes */
    uint64_t stripes, failed_stripes;
    uint64_t filled_bytes; /* copied to replacements afterwards, and in none of the others */
};

/* Adds what this thread has sent and received since nodes_wire_bytes() gave `before`. */
void totals_count_wire(struct repair_totals *totals, uint64_t before);

void totals_add(struct repair_totals *sum, const struct repair_totals *more);
void totals_subtract(struct repair_totals *sum, const struct repair_totals *earlier);
