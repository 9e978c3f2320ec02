/* How many stripes fit in given numbers of free slots. This is only arithmetic. */
#pragma once

#include "backend/node/roster.h"

/* The slots that each node offers, by its index. */
struct rooms {
    unsigned count;
    uint64_t of[MAX_NODES];
    unsigned domain[MAX_NODES];
};

/* What a stripe takes: a slot on each of `columns` nodes, and no more than a limit in a domain. */
struct footprint {
    unsigned columns, domain_limit;
};

uint64_t rooms_total(const struct rooms *rooms);

/* How many of the slots that so many stripes need are not there. */
uint64_t rooms_lacking(const struct rooms *rooms, struct footprint footprint, uint64_t stripes);

/* The most stripes that lack none. */
uint64_t rooms_stripes(const struct rooms *rooms, struct footprint footprint);

/* Makes these nodes offer nothing. */
void rooms_exclude(struct rooms *rooms, const struct node_set *nodes);

/* The most stripes that fit whichever `losses` of the nodes are taken away. */
uint64_t rooms_stripes_without(const struct rooms *rooms, struct footprint footprint,
                               unsigned losses);
