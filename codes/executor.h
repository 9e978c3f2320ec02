/*
 * Runs programs in one process. Compiling drops the sends, fuses neighbouring steps that share
 * inputs into one pass, and packs the intermediate values into a few reused buffers. Running goes
 * through all passes on one strip of the symbols at a time, so that what several passes use is
 * still in cache.
 */
#pragma once

#include "codes/kernel.h"
#include "codes/program.h"

/* Immutable, and independent of its program. */
struct executable;

/* NULL if out of memory. */
struct executable *executable_compile(const struct program *program, const struct kernel *kernel);
void executable_free(struct executable *executable);
size_t executable_bytes(const struct executable *executable);

/* As plan_run(). */
int executable_run(const struct executable *executable, uint8_t *const *symbols, size_t length);
