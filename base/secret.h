/*
 * Memory for keys and passphrases. It is left out of core dumps, locked against swapping as far as
 * RLIMIT_MEMLOCK allows, and wiped when it is freed. Any thread may call these.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Secrets up to this size are cheap. A larger one is a mapping of its own. */
#define SMALL_SECRET_BYTES 4096

/* Zeroed. NULL if memory is short. */
void *secret_new(size_t size);

/* `size` is what was asked for. Accepts NULL. */
void secret_free(void *secret, size_t size);

/* Whether this came from secret_new(), with at most SMALL_SECRET_BYTES. */
bool secret_is_small(const void *memory);

/* free(), for ordinary memory that a secret may have passed through. */
void free_wiped(void *memory);
