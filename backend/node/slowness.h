/*
 * Which nodes reads should go around, for health.c.
 *
 * Going around a node multiplies the reads of the others. If they are as busy as it is, that makes
 * them late in turn, and so on. So a node is slow only if its strain is more than a healthy disk's
 * and several times that of most other nodes, and only while that stays so (invariant 14).
 */
#pragma once

#include "backend/node/internal.h"

/* Waits for a batch of reads until only slow or overdue nodes have any left. As batch_run(). */
int slowness_run_reads(struct roster *roster, struct batch *batch);

/* The rest need the roster's lock, and a node that is online. */

/* A read of the node was given up on. */
void slowness_note(struct node *node);

/* A read of the node ended this long after it was asked for. */
void slowness_note_read(struct node *node, uint64_t latency);

/* Whether users should be told that it is slow. */
bool slowness_is_notable(const struct roster *roster, const struct node *node);
