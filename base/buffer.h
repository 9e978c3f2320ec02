/*
 * Counted buffers, aligned for direct I/O. Large ones are reused, since faulting in fresh memory
 * costs more than filling it. A request to a disk holds a reference, so a buffer outlives a caller
 * that has given up waiting.
 */
#pragma once

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

/* The unit of alignment, of checksums and of catalog pages. */
#define BLOCK_BYTES 4096

struct buffer {
    uint8_t *data;
    size_t size; /* at least what was asked for */
    atomic_uint references;
    struct buffer *next;
};

/* Once, before any thread starts: has large buffers go back to the system when they are freed. */
void buffer_tune_allocator(void);

/* The contents are arbitrary. NULL if memory is short. */
struct buffer *buffer_new(size_t size);
struct buffer *buffer_zeroed(size_t size);

/* Both accept NULL. */
struct buffer *buffer_hold(struct buffer *buffer);
void buffer_release(struct buffer *buffer);

/* Gives `*place` a reference to the buffer, unless it has one to some buffer already. */
void buffer_keep(struct buffer *_Atomic *place, struct buffer *buffer);

/* Past this many bytes in all buffers, no spare is kept, and whoever can do with less does so. */
#define BUFFERS_AIM ((size_t)320 << 20)

/* In the buffers that somebody holds. */
size_t buffer_bytes_in_use(void);

/* Frees the spare buffers if none was asked for since the last call. */
void buffer_trim(void);
