/* Background work gives way to applications, and keeps to a rate. */
#pragma once

#include "backend/stripe/stripes.h"

/* Whether an application has read or written lately. */
bool pace_is_contended(const struct stripes *stripes);

/* How long to rest after a step that began at `start` and moved `bytes`. `rate` may be 0. */
uint64_t pace_rest(const struct stripes *stripes, uint64_t start, uint64_t bytes, uint64_t rate);
