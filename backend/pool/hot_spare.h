/* Spares: empty members that take the place of absent nodes. */
#pragma once

#include "backend/pool/pool.h"

/* The absent nodes that there are spares for. */
struct node_set hot_spares_cover(struct roster *roster);

/*
 * Puts spares in the place of the overdue nodes, and of any absent one if the pool has no
 * redundancy left. Returns how many.
 */
int hot_spares_use(struct pool *pool, const struct node_set *overdue);

/* With the commit lock held. A spare that is added while a node is out is meant for that one. */
void hot_spare_offer(struct roster *roster, unsigned spare);
