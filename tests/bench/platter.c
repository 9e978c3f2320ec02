#include "tests/bench/platter.h"

#include <assert.h>
#include <errno.h>
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

#define BYTES_PER_SECOND 150e6
#define SETTLE_SECONDS 1e-3
#define FULL_STROKE_SECONDS 14e-3
#define HALF_TURN_SECONDS 4.2e-3
#define SHORT_GAP ((uint64_t)((SETTLE_SECONDS + HALF_TURN_SECONDS) * BYTES_PER_SECOND))
#define CACHE_BYTES (32 * MIB)

/* In order of arrival. */
struct queue {
    struct platter_request *requests;
    size_t count, room;
};

struct platter {
    uint64_t size;
    platter_answer *answer;
    void *context;

    struct queue ready; /* reads and cached writes, for the head to choose from */
    struct queue held;  /* writes that await room in the cache, and flushes */
    uint64_t cached_bytes, unanswered;
    bool written_since_flush, turn_lost;

    bool busy;
    struct platter_request current;
    uint64_t head;  /* where the current transfer ends */
    double free_at; /* and when */

    struct platter_counters counters;
};

static int queue_reserve(struct queue *queue, size_t count)
{
    if (count <= queue->room)
        return 0;
    struct platter_request *larger = reallocarray(queue->requests, 2 * count, sizeof *larger);
    if (!larger)
        return -ENOMEM;
    queue->requests = larger;
    queue->room = 2 * count;
    return 0;
}

static void queue_add(struct queue *queue, struct platter_request request)
{
    assert(queue->count < queue->room);
    queue->requests[queue->count++] = request;
}

static struct platter_request queue_take(struct queue *queue, size_t index)
{
    struct platter_request *place = &queue->requests[index], taken = *place;
    memmove(place, place + 1, (--queue->count - index) * sizeof taken);
    return taken;
}

static void answer(struct platter *platter, const struct platter_request *request)
{
    platter->unanswered--;
    platter->answer(request, platter->context);
}

static bool is_read_past(const struct platter *platter, uint64_t offset)
{
    return offset >= platter->head && offset - platter->head <= SHORT_GAP;
}

static uint64_t distance(const struct platter *platter, uint64_t offset)
{
    return MAX(offset, platter->head) - MIN(offset, platter->head);
}

/* What lies just behind the head takes a jump, so it is further than all that is read past. */
static size_t nearest(const struct platter *platter)
{
    size_t best = 0;
    uint64_t least = UINT64_MAX;

    for (size_t i = 0; i < platter->ready.count && least > 0; i++) {
        uint64_t offset = platter->ready.requests[i].offset;
        uint64_t far = distance(platter, offset) + (is_read_past(platter, offset) ? 0 : SHORT_GAP);
        if (far < least) {
            least = far;
            best = i;
        }
    }
    return best;
}

static double seconds_to_reach(const struct platter *platter, uint64_t offset)
{
    double bytes = (double)distance(platter, offset);
    if (is_read_past(platter, offset))
        return bytes / BYTES_PER_SECOND;
    return SETTLE_SECONDS + FULL_STROKE_SECONDS * sqrt(bytes / (double)platter->size) +
           HALF_TURN_SECONDS;
}

static void start_transfer(struct platter *platter, double start)
{
    struct platter_request next = queue_take(&platter->ready, nearest(platter));
    double seconds = (platter->turn_lost ? 2 * HALF_TURN_SECONDS : 0) +
                     seconds_to_reach(platter, next.offset) +
                     (double)next.length / BYTES_PER_SECOND;

    platter->counters.jumps += !is_read_past(platter, next.offset);
    platter->counters.busy_seconds += seconds;
    platter->turn_lost = false;
    platter->busy = true;
    platter->current = next;
    platter->head = next.offset + next.length;
    platter->free_at = start + seconds;
}

static void end_transfer(struct platter *platter)
{
    platter->busy = false;
    if (platter->current.verb == PLATTER_READ)
        answer(platter, &platter->current);
    else
        platter->cached_bytes -= platter->current.length;
}

static bool must_wait(const struct platter *platter, const struct platter_request *request)
{
    if (request->verb == PLATTER_FLUSH)
        return platter->cached_bytes > 0;
    return platter->cached_bytes + request->length > CACHE_BYTES;
}

static void release_held(struct platter *platter)
{
    while (platter->held.count > 0 && !must_wait(platter, &platter->held.requests[0])) {
        struct platter_request request = queue_take(&platter->held, 0);
        if (request.verb == PLATTER_WRITE) {
            platter->cached_bytes += request.length;
            queue_add(&platter->ready, request);
        } else {
            platter->turn_lost |= platter->written_since_flush;
        }
        platter->written_since_flush = request.verb == PLATTER_WRITE;
        answer(platter, &request);
    }
}

static void count(struct platter *platter, const struct platter_request *request)
{
    struct platter_counters *counters = &platter->counters;

    counters->deepest_queue = MAX(counters->deepest_queue, platter->unanswered);
    if (request->verb == PLATTER_READ) {
        counters->reads++;
        counters->bytes_read += request->length;
    } else if (request->verb == PLATTER_WRITE) {
        counters->writes++;
        counters->bytes_written += request->length;
    } else {
        counters->flushes++;
    }
}

struct platter *platter_new(uint64_t size, platter_answer *answer_to, void *context)
{
    struct platter *platter = malloc(sizeof *platter);
    if (platter)
        *platter = (struct platter){.size = size, .answer = answer_to, .context = context};
    return platter;
}

int platter_submit(struct platter *platter, struct platter_request request, double now)
{
    assert(request.length <= CACHE_BYTES && request.offset + request.length <= platter->size);
    if (queue_reserve(&platter->held, platter->held.count + 1) < 0 ||
        queue_reserve(&platter->ready, platter->ready.count + platter->held.count + 1) < 0)
        return -ENOMEM;

    platter_advance(platter, now); /* the past must not choose this request */
    platter->unanswered++;
    count(platter, &request);
    queue_add(request.verb == PLATTER_READ ? &platter->ready : &platter->held, request);
    release_held(platter);
    if (!platter->busy && platter->ready.count > 0)
        start_transfer(platter, now);
    return 0;
}

double platter_advance(struct platter *platter, double now)
{
    while (platter->busy && platter->free_at <= now) {
        end_transfer(platter);
        release_held(platter);
        if (platter->ready.count > 0)
            start_transfer(platter, platter->free_at);
    }
    return platter->busy ? platter->free_at : INFINITY;
}

struct platter_counters *platter_counters(struct platter *platter)
{
    return &platter->counters;
}
