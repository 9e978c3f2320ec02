/*
 * Collects the pages that programs have changed through mmap(), in every file at once, and leaves
 * them in the kernel's cache.
 *
 * syncfs() queues the pages but does not wait for them. Closing a directory puts a RELEASEDIR in
 * the same queue, so once that has come, every page has been taken by some worker.
 */
#pragma once

#include "base/lock.h"
#include "fs/fs.h"
#include "fs/fuse/inside.h"
#include "fs/fuse/loop.h"

struct writeback {
    struct fs *fs;
    const struct inside *inside;

    struct lock lock;  /* held while collecting */
    struct loop *loop; /* NULL while no requests are served */

    atomic_int awaited; /* the thread whose RELEASEDIR has yet to come */
    atomic_uint writes;
    atomic_int error, error_while_collecting;
};

/* Names the loop that serves requests. NULL, before it stops, waits for whoever is collecting. */
void writeback_set_loop(struct writeback *writeback, struct loop *loop);

/* From any thread but a worker. Fails if some page could not be stored meanwhile. */
int writeback_collect(struct writeback *writeback);

/* Why some page could not be stored since this was last called, or 0. */
int writeback_take_error(struct writeback *writeback);

/* For the workers: a write of such pages has ended, or a directory that `opener` opened. */
void writeback_note_write(struct writeback *writeback, ssize_t result);
void writeback_note_release(struct writeback *writeback, pid_t opener);
