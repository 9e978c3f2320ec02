/* A worker's operations. Each changes the pool and the model alike, in at most one transaction. */
#pragma once

#include "tests/model/worker.h"

/* Checks a result against the model's. Returns whether the operation took place. */
bool operation_gave(struct worker *worker, const char *name, int64_t result, int64_t expected);

void operation_any(struct worker *worker);

/* With no file to write to, it tries to make one instead, and returns false. */
bool operation_write(struct worker *worker, size_t length);
