/*
 * Hears of sync(2). Linux does not tell an ordinary FUSE mount, but since 6.18 it tells one that
 * has a block device, and waits for the answer. The hook is such a filesystem: empty, on a loop
 * device of no size, and attached nowhere. Both vanish with the process, however it ends.
 *
 * Every sync(2) on the machine waits for the hook. So the kernel is asked to cut it off if an
 * answer is overdue, as when the daemon is stopped, and the hook then sets itself up again.
 */
#pragma once

#include <stdint.h>

struct sync_hook;

/*
 * `commit` is called from the hook's thread, and sync(2) waits for it for at least `patience`.
 * NULL without root, loop devices or such a kernel. The other functions accept that.
 */
struct sync_hook *sync_hook_start(void (*commit)(void *), void *context, uint64_t patience);

/* Calls `commit` no more. From now on sync(2) waits until the hook is freed. */
void sync_hook_stop(struct sync_hook *hook);
void sync_hook_free(struct sync_hook *hook);
