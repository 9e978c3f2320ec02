/* A worker's operations. Each changes the pool and the model alike, in at most one transaction. */
#pragma once

#include "tests/model/worker.h"

/* Checks a result against the model's. Returns whether the operation took place. */
bool operation_gave(struct worker *worker, const char *name, int64_t result, int64_t expected);

void operation_any(struct worker *worker);

/* Returns some file. If there is none, it works towards making one, and returns NULL. */
struct object *operation_find_file(struct worker *worker);

/* At some offset. */
void operation_write(struct worker *worker, struct object *file, size_t length);
void operation_truncate(struct worker *worker, struct object *file, uint64_t size);
