#include "backend/node/strain.h"

#include <assert.h>

#include "base/clock.h"
#include "base/util.h"

/* The poorest healthy disk seeks for every request, and moves 100 MB/s. */
#define SEEK_TIME (15 * MILLISECOND)
#define BYTE_TIME 10 /* nanoseconds */

/* A write or a flush may have to wait until the disk has emptied a cache of this size. */
#define CACHE_BYTES (32 * MIB)

#define MEMORY SECOND

/* One pause, as for spinning up, must not spoil a disk's record for long. */
#define MOST_STRAIN_REMEMBERED 32

static uint64_t time_allowed(uint64_t bytes)
{
    return SEEK_TIME + bytes * BYTE_TIME;
}

/* Requests that share the disk's time can all end together, so the first is allowed all bytes. */
static double present_strain(const struct strain_meter *meter, uint64_t now)
{
    uint64_t bytes = meter->bytes + (meter->changes ? CACHE_BYTES : 0);
    return (double)excess(now, meter->since) / (double)time_allowed(bytes);
}

void strain_begin(struct strain_meter *meter, bool changes, uint64_t bytes, uint64_t now)
{
    if (meter->requests++ == 0)
        meter->since = now;
    meter->changes += changes;
    meter->bytes += bytes;
}

void strain_end(struct strain_meter *meter, bool changes, uint64_t bytes, uint64_t now)
{
    assert(meter->requests > 0 && meter->changes >= changes && meter->bytes >= bytes);

    /* A flush or a discard moves no bytes of its own, but may have had the cache's to wait for. */
    uint64_t allowed = time_allowed(changes && !bytes ? CACHE_BYTES : bytes);
    meter->latest = present_strain(meter, now);
    meter->taken += MIN(excess(now, meter->since), MOST_STRAIN_REMEMBERED * allowed);
    meter->allowed += allowed;
    if (meter->allowed > MEMORY) {
        meter->taken /= 2;
        meter->allowed /= 2;
    }
    meter->since = MAX(meter->since, now);
    meter->requests--;
    meter->changes -= changes;
    meter->bytes -= bytes;
}

struct strain strain_read(const struct strain_meter *meter, uint64_t now)
{
    struct strain strain = {.latest = meter->latest};

    if (meter->allowed)
        strain.usual = (double)meter->taken / (double)meter->allowed;
    if (meter->requests) {
        strain.present = present_strain(meter, now);
        strain.pause = excess(now, meter->since);
    }
    return strain;
}
