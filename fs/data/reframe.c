#include "fs/data/reframe.h"

#include "backend/stripe/frame_codec.h"
#include "backend/stripe/frame_rows.h"
#include "base/parallel.h"
#include "fs/data/framing.h"
#include "fs/data/mover.h"

#define WINDOW_FRAMES 32
#define WINDOW_BYTES (WINDOW_FRAMES * FRAME_BYTES)
#define PICK_BATCH 256

/* A frame that has live bytes. */
struct old_frame {
    struct frame frame;
    const struct extent *extents; /* that overlap it */
    size_t count;
    uint32_t live;
    const uint8_t *stored;
    uint8_t *plain; /* room for its live bytes, right behind those of the frame before */
    bool decoded;   /* they are there */
};

/* Neighbours whose live bytes fit in one frame. */
struct group {
    struct old_frame *first, *past;
    uint32_t live, charge;
    struct new_frame joined; /* of length 0 if each has to go by itself */
};

/* As much of a stripe as is moved at once. */
struct window {
    struct pool *pool;
    const struct codec *codec;
    uint32_t start;             /* of what is left of the stripe */
    unsigned unreadable;        /* frames, so far */
    struct buffer *stored;      /* as it was read */
    struct buffer *plain, *out; /* each group has the same part of both */

    extent_list extents;
    size_t frame_count, group_count;
    struct old_frame frames[WINDOW_FRAMES];
    struct group groups[WINDOW_FRAMES];
};

static struct piece part_in(const struct old_frame *old, size_t index)
{
    return piece_within(old->extents[index].piece, old->frame.position, frame_end(&old->frame));
}

/* Lists the extents of some frames from the first live one on, and gives those frames. */
static int pick(struct window *window, const struct stripe *stripe, const struct frame **first,
                const struct frame **past)
{
    const struct frame *end = stripe->frames->of + stripe->frames->count;
    extent_list *extents = &window->extents;
    uint32_t reach = window->start;

    *first = *past = stripe->frames->of;
    extents->count = 0;
    int result = cargo_pick_stripe(window->pool, stripe->id, &reach, 1, extents);
    if (result < 0 || !extents->count)
        return result;
    while (*first < end && frame_end(*first) <= MAX(extents->items->piece.position, window->start))
        ++*first;

    bool exhausted = false;
    for (*past = *first; *past < end && *past - *first < WINDOW_FRAMES; ++*past) {
        /* Padding counts too, and the table may leave any amount of it. */
        if (frame_stored_end(*past) - (*first)->start > WINDOW_BYTES ||
            (*past > *first && extents->count >= MOVE_EXTENTS))
            break;
        while (!exhausted && reach < frame_end(*past)) {
            size_t before = extents->count;
            result = cargo_pick_stripe(window->pool, stripe->id, &reach, PICK_BATCH, extents);
            if (result < 0)
                return result;
            exhausted = extents->count == before;
        }
    }
    return 0;
}

/* Extents change between picks, so a later one may reach back over bytes that are listed. */
static void drop_overlaps(extent_list *extents)
{
    size_t kept = 0;
    uint32_t reach = 0;

    for (size_t i = 0; i < extents->count; i++) {
        struct extent extent = extents->items[i];
        if (piece_end(&extent.piece) <= MAX(reach, extent.piece.position))
            continue;
        extents->items[kept++] = extent_within_stripe(extent, reach, piece_end(&extent.piece));
        reach = piece_end(&extent.piece);
    }
    extents->count = kept;
}

static void find_live(struct window *window, const struct frame *first, const struct frame *past)
{
    const struct extent *next = window->extents.items, *end = next + window->extents.count;

    window->frame_count = 0;
    for (const struct frame *frame = first; frame < past; frame++) {
        while (next < end && piece_end(&next->piece) <= frame->position)
            next++;
        struct old_frame old = {.frame = *frame, .extents = next};
        for (; next + old.count < end && next[old.count].piece.position < frame_end(frame);
             old.count++)
            old.live += part_in(&old, old.count).length;
        if (old.live)
            window->frames[window->frame_count++] = old;
    }
}

/* Drops the frames that cannot be read. */
static int read_frames(struct window *window, struct stripe *stripe)
{
    struct reader *reader = pool_reader(window->pool);
    uint32_t start = window->frames->frame.start;
    uint32_t end = frame_stored_end(&window->frames[window->frame_count - 1].frame);
    bool whole = reader_read_stored(reader, stripe, start, end - start, window->stored->data) == 0;
    size_t kept = 0;

    for (size_t i = 0; i < window->frame_count; i++) {
        struct old_frame old = window->frames[i];
        uint8_t *stored = window->stored->data + (old.frame.start - start);
        int result =
            whole ? 0 : reader_read_stored(reader, stripe, old.frame.start, old.frame.size, stored);
        if (result < 0 && result != -EIO)
            return result;
        old.stored = stored;
        if (result == 0)
            window->frames[kept++] = old;
    }
    window->unreadable += window->frame_count - kept;
    window->frame_count = kept;
    return 0;
}

/* 1 if there is a next window. The stripe is held only here: a move may wait for it to be freed. */
static int load(struct window *window, uint64_t id)
{
    const struct frame *first, *past;
    struct stripe *stripe;

    int result = stripes_fetch(pool_stripes(window->pool), id, &stripe);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    window->codec = stripe->codec;
    if (stripe->frames && (result = pick(window, stripe, &first, &past)) == 0 && first < past) {
        window->start = frame_end(past - 1);
        drop_overlaps(&window->extents);
        find_live(window, first, past);
        result = (window->frame_count ? read_frames(window, stripe) : 0) ?: 1;
    }
    stripe_release(stripe);
    return result;
}

static bool can_join(const struct window *window, const struct group *group,
                     const struct old_frame *old)
{
    return group->live + old->live <= frame_bytes_for(window->codec->capacity) &&
           group->first->frame.level == old->frame.level &&
           frame_is_raw(&group->first->frame) == frame_is_raw(&old->frame);
}

static void form_groups(struct window *window)
{
    uint8_t *plain = window->plain->data;
    struct group *group = NULL;

    window->group_count = 0;
    for (struct old_frame *old = window->frames; old < window->frames + window->frame_count;
         old++) {
        if (!group || !can_join(window, group, old)) {
            group = &window->groups[window->group_count++];
            *group = (struct group){.first = old};
        }
        group->past = old + 1;
        group->live += old->live;
        group->charge += frame_charge(old->frame.size, old->live);
        old->plain = plain;
        plain += old->live;
    }
}

/* -EIO if the frame is sound on the nodes, and yet means nothing. */
static int extract(struct old_frame *old)
{
    struct buffer *whole = buffer_new(FRAME_BYTES);
    int result = whole ? frame_decode(&old->frame, old->stored, whole->data) : -ENOMEM;
    uint8_t *out = old->plain;

    for (size_t i = 0; result == 0 && i < old->count; i++) {
        struct piece part = part_in(old, i);
        out = mempcpy(out, whole->data + (part.position - old->frame.position), part.length);
    }
    buffer_release(whole);
    old->decoded = result == 0;
    return result;
}

static void join(void *context, size_t index)
{
    struct window *window = context;
    struct group *group = &window->groups[index];
    const struct old_frame *first = group->first;
    if (group->past == first + 1 && first->live == first->frame.length)
        return;
    for (struct old_frame *old = group->first; old < group->past; old++)
        if (extract(old) < 0)
            return;

    uint8_t *out = window->out->data + (first->plain - window->plain->data);
    unsigned level = first->frame.level;
    uint32_t size =
        frame_compress(first->plain, group->live, frame_is_raw(&first->frame) ? 0 : level,
                       window->codec->capacity, out, group->charge - 1);
    if (size)
        group->joined = (struct new_frame){out, group->live, size, level, group->live};
    else if (group->live <= group->charge)
        group->joined =
            (struct new_frame){first->plain, group->live, group->live, level, group->live};
}

/* The new frames of a window, and where its live bytes are among their plain ones. */
struct shipment {
    struct cargo cargo;
    uint32_t bytes;
    size_t count;
    struct new_frame frames[WINDOW_FRAMES];
};

/* With `whole`, the dead bytes keep their places too. */
static int place(struct shipment *shipment, const struct old_frame *old, bool whole)
{
    uint32_t start = shipment->bytes;

    for (size_t i = 0; i < old->count; i++) {
        struct extent part =
            extent_within_stripe(old->extents[i], old->frame.position, frame_end(&old->frame));
        if (whole)
            shipment->bytes = start + (part.piece.position - old->frame.position);
        if (cargo_place(&shipment->cargo, part, shipment->bytes) < 0)
            return -ENOMEM;
        shipment->bytes += part.piece.length;
    }
    shipment->bytes = start + (whole ? old->frame.length : old->live);
    return 0;
}

static int add_alone(struct shipment *shipment, const struct old_frame *old)
{
    const struct frame *frame = &old->frame;
    bool whole = !old->decoded || old->live > frame->size;

    shipment->frames[shipment->count++] =
        whole ? (struct new_frame){old->stored, frame->length, frame->size, frame->level, old->live}
              : (struct new_frame){old->plain, old->live, old->live, frame->level, old->live};
    return place(shipment, old, whole);
}

static int add_group(struct shipment *shipment, const struct group *group)
{
    int result = 0;

    if (group->joined.length)
        shipment->frames[shipment->count++] = group->joined;
    for (const struct old_frame *old = group->first; result == 0 && old < group->past; old++)
        result = group->joined.length ? place(shipment, old, false) : add_alone(shipment, old);
    return result;
}

static int move(struct window *window, uint64_t *moved)
{
    struct shipment shipment = {.cargo.pool = window->pool};
    struct framing framing = {.cargo = &shipment.cargo, .codec = window->codec};
    int result = 0;

    form_groups(window);
    parallel_for(window->group_count, join, window);
    for (size_t i = 0; result == 0 && i < window->group_count; i++)
        result = add_group(&shipment, &window->groups[i]);
    if (result == 0 && (result = framing_deliver(&framing, shipment.frames, shipment.count)) == 0)
        *moved += shipment.cargo.bytes;
    cargo_free(&shipment.cargo);
    return result;
}

int reframe_stripe(struct pool *pool, uint64_t id, uint64_t *moved)
{
    struct window window = {.pool = pool,
                            .stored = buffer_new(WINDOW_BYTES),
                            .plain = buffer_new(WINDOW_BYTES),
                            .out = buffer_new(WINDOW_BYTES)};
    int result = window.stored && window.plain && window.out ? 0 : -ENOMEM;

    while (result == 0 && (result = load(&window, id)) > 0)
        result = move(&window, moved);
    buffer_release(window.stored);
    buffer_release(window.plain);
    buffer_release(window.out);
    free(window.extents.items);
    return result < 0 ? result : (int)window.unreadable;
}
