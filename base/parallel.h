/* Work that is shared out among the processors. */
#pragma once

#include <stddef.h>

#define MOST_WORKERS 32

/* The processors that this process may use, from 1 to MOST_WORKERS. */
unsigned parallel_workers(void);

/* Calls `work` for each index below `count`, also from other threads, and waits for them all. */
void parallel_for(size_t count, void (*work)(void *context, size_t index), void *context);

/* The same for work that waits for disks: each of up to MOST_WORKERS indexes gets a thread. */
void parallel_each(unsigned count, void (*work)(void *context, size_t index), void *context);
