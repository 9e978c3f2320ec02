/*
 * When a hard disk would answer each request. It holds no data and reads no clock: times are
 * seconds, given by the caller, and never go back. One thread uses it.
 *
 * - The platter passes the head at 150 MB/s.
 * - A jump costs 1 ms + 14 ms * sqrt(distance / size), and half a turn of 4.2 ms.
 * - A gap that passes the head sooner than any jump could end is read past.
 * - Of the waiting reads and the cached writes, the nearest goes first.
 * - A write is answered once it fits in a cache of 32 MiB, and a flush once that is empty.
 * - After a flush that followed a write, the next transfer first loses a whole turn.
 */
#pragma once

#include <stdint.h>

enum platter_verb {
    PLATTER_READ,
    PLATTER_WRITE,
    PLATTER_FLUSH
};

struct platter_request {
    enum platter_verb verb;
    uint64_t offset, length;
    void *tag; /* the caller's */
};

struct platter_counters {
    uint64_t reads, writes, flushes, jumps, bytes_read, bytes_written;
    uint64_t deepest_queue; /* the most requests that awaited an answer at once */
    double busy_seconds;
};

typedef void platter_answer(const struct platter_request *request, void *context);

struct platter;

/* NULL without memory. `answer` is called once for each request, from the calls below. */
struct platter *platter_new(uint64_t size, platter_answer *answer, void *context);

/* -ENOMEM, or 0. */
int platter_submit(struct platter *platter, struct platter_request request, double now);

/*
 * Does all that is due, and returns when more will be, or INFINITY. A late call delays answers,
 * but not the disk, which has gone on with its queue meanwhile.
 */
double platter_advance(struct platter *platter, double now);

/* The caller may zero them. */
struct platter_counters *platter_counters(struct platter *platter);
