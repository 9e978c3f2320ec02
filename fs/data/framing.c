#include "fs/data/framing.h"

#include "backend/stripe/frame_rows.h"

/* A commit waits for a stage, which may therefore wait for nothing that takes one. */
static int admit(const struct framing *framing)
{
    return framing->stage ? 0 : pool_admit(framing->cargo->pool, INTENT_SHRINK);
}

static int append(const struct framing *framing, const struct new_frame *frames, size_t count,
                  struct frame_append *out)
{
    struct pool *pool = framing->cargo->pool;
    struct writer *writer = pool_writer(pool);

    int result = writer_append_frames(writer, framing->codec, frames, count, framing->stage, out);
    if (result == -ENOSPC && !framing->stage && (result = pool_free_retired(pool)) == 0)
        result = writer_append_frames(writer, framing->codec, frames, count, NULL, out);
    return result;
}

static int record(struct catalog *catalog, const struct frame_append *appended,
                  const struct new_frame *frames)
{
    uint64_t stripe = appended->append.pieces->stripe;
    int result = frames_prepare(catalog);

    for (size_t i = 0; result == 0 && i < appended->count; i++) {
        const struct frame *frame = &appended->frames[i];
        result = frames_insert(catalog, stripe, frame, MIN(frames[i].basis, frame->length));
    }
    return result < 0 ? result : frames_pad(catalog, stripe, appended->padding);
}

/* For the parcels in the next part of the copy, which is now this piece. */
static int repoint(struct framing *framing, struct piece piece)
{
    uint32_t start = framing->at, end = framing->at += piece.length;
    struct load load;

    while ((load = cargo_next_load(framing->cargo, piece.length)).length && load.at < end) {
        struct piece to = {piece.stripe, piece.position + (load.at - start),
                           MIN(load.length, end - load.at)};
        int result = cargo_repoint(framing->cargo, to);
        if (result < 0)
            return result;
    }
    return 0;
}

/* One append. Returns how many of the frames are done, and leaves the rest of one that it cut. */
static int deliver_some(struct framing *framing, struct new_frame *frames, size_t count)
{
    struct pool *pool = framing->cargo->pool;
    struct frame_append appended;

    int result = admit(framing) ?: append(framing, frames, count, &appended);
    if (result != 0)
        return result;
    result = POOL_CHANGE(pool, INTENT_SHRINK, record(pool_catalog(pool), &appended, frames));
    if (result >= 0)
        result = repoint(framing, appended.append.pieces[0]);
    uint32_t taken = appended.frames[appended.count - 1].length;
    writer_finish(pool_writer(pool), &appended.append);

    while (result == 0 && framing->cargo->unfinished.count)
        result = admit(framing) ?: cargo_finish_step(framing->cargo);
    if (result < 0)
        return result;

    struct new_frame *last = &frames[appended.count - 1];
    if (taken == last->length)
        return (int)appended.count;
    last->bytes += taken;
    last->size = last->length -= taken;
    return (int)appended.count - 1;
}

int framing_deliver(struct framing *framing, struct new_frame *frames, size_t count)
{
    for (size_t done = 0; done < count;) {
        int result = deliver_some(framing, frames + done, count - done);
        if (result < 0)
            return result;
        done += result;
    }
    return 0;
}
