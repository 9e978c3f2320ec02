/*
 * Making written columns durable before a commit refers to them. All of this runs under the commit
 * lock. A node that fails may take with it whatever it was sent since its last flush.
 */
#pragma once

#include "backend/stripe/stripes.h"

/*
 * Before freezing the catalog: marks as missing the columns whose nodes have failed since. If such
 * a node is back, its column is read instead. -EIO if a stripe would be lost by committing.
 */
int unflushed_review(struct stripes *stripes);

/* With the catalog's lock held. */
size_t unflushed_count(const struct stripes *stripes);

/* Flushes the first `count` columns. -EAGAIN if a node failed, so that a review is due. */
int unflushed_flush(struct stripes *stripes, size_t count);
