#include "backend/repair/pace.h"

#include "base/clock.h"

#define QUIET (50 * MILLISECOND)

/* Resting three times as long as it worked leaves applications three quarters of the disks. */
#define REST_RATIO 3
#define LONGEST_COURTESY (2 * SECOND)

bool pace_is_contended(const struct stripes *stripes)
{
    return clock_now() < stripes_last_use(stripes) + QUIET;
}

uint64_t pace_rest(const struct stripes *stripes, uint64_t start, uint64_t bytes, uint64_t rate)
{
    uint64_t worked = clock_now() - start;
    uint64_t courtesy = pace_is_contended(stripes) ? MIN(REST_RATIO * worked, LONGEST_COURTESY) : 0;
    uint64_t allowed = rate ? (uint64_t)((double)bytes / (double)rate * (double)SECOND) : 0;

    return MAX(courtesy, excess(allowed, worked));
}
