#include "fs/data/rewrite.h"

#include "fs/data/cargo.h"
#include "fs/data/mover.h"
#include "fs/internal.h"

#define EXTENT_BATCH 1024 /* for each hold of the catalog's lock */
#define MOST_PASSES 16

/* An extent of this many tolerable runs is left in place, whatever lies around it. */
#define LONG_EXTENT 4

/* A run cannot be longer than a stripe, and a long extent has to fit in half of one. */
#define RUNS_IN_STRIPE (2 * LONG_EXTENT)

/* As much of a file as the mover sorts at once. */
struct window {
    uint64_t file;
    uint64_t next, end; /* what is left of the file */
    extent_list extents;
    uint64_t bytes;
};

static bool has_room(const struct window *window)
{
    return window->bytes < MOVE_BYTES && window->extents.count < MOVE_EXTENTS;
}

/* Appends a batch to the first `taken` extents. */
static int list_more(struct fs *fs, struct window *window, size_t taken)
{
    window->extents.count = taken;
    return extents_of_file(fs->catalog, window->file, window->next, window->end, EXTENT_BATCH,
                           &window->extents);
}

static int extend(struct fs *fs, struct window *window)
{
    extent_list *extents = &window->extents;
    size_t taken = extents->count;

    int result = CATALOG_LOCKED(fs->catalog, list_more(fs, window, taken));
    if (result < 0)
        return result;

    if (extents->count == taken)
        window->next = window->end;
    for (; taken < extents->count && window->bytes < MOVE_BYTES; taken++) {
        window->bytes += extents->items[taken].piece.length;
        window->next = extent_end(&extents->items[taken]);
    }
    extents->count = taken;
    return 0;
}

/* 1 if there is a next window, and 0 at the end. */
static int advance(struct fs *fs, struct window *window)
{
    window->extents.count = window->bytes = 0;
    while (window->next < window->end && has_room(window)) {
        int result = extend(fs, window);
        if (result < 0)
            return result;
    }
    return window->extents.count > 0;
}

static int append_for_user(void *context, const struct codec *codec, const void *bytes,
                           uint32_t length, unsigned flags, struct append *out)
{
    struct rewrite *rewrite = context;
    if (!progress_update(rewrite->progress, rewrite->done, rewrite->total))
        return -EINTR;

    int result = cleaner_append(rewrite->fs->cleaner, codec, bytes, length, flags, out);
    if (result < 0)
        return result;
    rewrite->report->moved_bytes += length;
    rewrite->done += length;
    return 0;
}

/* Returns how many bytes could not be read. */
static int64_t move(struct rewrite *rewrite, const extent_list *extents, const struct codec *codec)
{
    if (!progress_update(rewrite->progress, rewrite->done, rewrite->total))
        return -EINTR;
    return mover_move(rewrite->fs->pool, rewrite->fs->packer, extents,
                      &(struct destination){codec, append_for_user, rewrite});
}

/* Keeps the extents that are in another code, and returns their bytes. */
static int64_t pick_foreign(struct fs *fs, extent_list *extents, const struct codec *codec)
{
    size_t kept = 0;
    int64_t bytes = 0;

    for (size_t i = 0; i < extents->count; i++) {
        struct extent extent = extents->items[i];
        struct stripe *stripe = NULL;
        int result = stripes_fetch(fs->stripes, extent.piece.stripe, &stripe);
        if (result < 0 && result != -ENOENT)
            return result;

        /* If its stripe is gone, the extent has moved, and the next pass has to look at it. */
        if (result < 0 || stripe->codec != codec) {
            extents->items[kept++] = extent;
            bytes += extent.piece.length;
        }
        stripe_release(result < 0 ? NULL : stripe);
    }
    extents->count = kept;
    return bytes;
}

/* 1 if it found anything in another code besides the `unreadable` bytes. */
static int recode_once(struct rewrite *rewrite, uint64_t id, const struct codec *codec,
                       uint64_t *unreadable)
{
    struct window window = {.file = id, .end = MAX_FILE_BYTES};
    uint64_t found = *unreadable = 0;
    int64_t result;

    while ((result = advance(rewrite->fs, &window)) > 0) {
        if ((result = pick_foreign(rewrite->fs, &window.extents, codec)) < 0)
            break;
        found += result;
        if ((result = move(rewrite, &window.extents, codec)) < 0)
            break;
        *unreadable += result;
    }
    free(window.extents.items);
    return result < 0 ? (int)result : found > *unreadable;
}

/* It goes on until a pass finds nothing, since the cleaner moves bytes in their old code. */
int rewrite_recode(struct rewrite *rewrite, uint64_t id, const struct codec *codec)
{
    struct rewrite_report *report = rewrite->report;
    uint64_t moved = report->moved_bytes, unreadable = 0;
    int result = 1;

    for (unsigned pass = 0; result > 0 && pass < MOST_PASSES; pass++)
        result = recode_once(rewrite, id, codec, &unreadable);
    report->unreadable_bytes += unreadable;
    report->files += report->moved_bytes > moved;
    return result > 0 ? -EBUSY : result;
}

/* A jump within a stripe is none at a hole, since the mover makes such jumps itself. */
static bool is_break(const struct extent *a, const struct extent *b)
{
    if (a->piece.stripe != b->piece.stripe)
        return true;
    return extent_end(a) == b->offset && !piece_is_behind(&a->piece, &b->piece);
}

/* Keeps the extents that are worth moving. What it leaves passes the next time. */
static void pick_scattered(struct window *window, struct tolerance tolerance)
{
    extent_list *extents = &window->extents;
    size_t breaks = 0, kept = 0;

    for (size_t i = 1; i < extents->count; i++)
        breaks += is_break(&extents->items[i - 1], &extents->items[i]);
    bool scattered = breaks > window->bytes / tolerance.run + tolerance.breaks;

    for (size_t i = 0; scattered && i < extents->count; i++) {
        if (extents->items[i].piece.length >= LONG_EXTENT * tolerance.run)
            continue;
        window->bytes -= extents->items[i].piece.length;
        extents->items[kept++] = extents->items[i];
    }
    extents->count = kept;
}

/* 1 if any of them is. */
static int any_shared(struct catalog *catalog, const extent_list *extents)
{
    int result = 0;

    for (size_t i = 0; result == 0 && i < extents->count; i++)
        result = CATALOG_LOCKED(catalog, extents_are_shared(catalog, extents->items[i].piece));
    return result;
}

static int defragment_window(struct rewrite *rewrite, struct window *window,
                             struct tolerance tolerance)
{
    struct inode inode;
    int64_t result = fs_getattr(rewrite->fs, window->file, &inode);
    if (result < 0)
        return (int)result;

    const struct codec *codec = file_codec(rewrite->fs, &inode);
    tolerance.run = MIN(tolerance.run, codec->capacity / RUNS_IN_STRIPE);
    pick_scattered(window, tolerance);
    rewrite->done += window->bytes; /* those that stay */

    if (tolerance.spares_shared && (result = any_shared(rewrite->fs->catalog, &window->extents)))
        return (int)MIN(result, 0);
    if ((result = move(rewrite, &window->extents, codec)) < 0)
        return (int)result;
    rewrite->report->unreadable_bytes += result;
    return 0;
}

int rewrite_defragment(struct rewrite *rewrite, uint64_t id, uint64_t start, uint64_t end,
                       struct tolerance tolerance)
{
    struct window window = {.file = id, .next = start, .end = end};
    uint64_t moved = rewrite->report->moved_bytes;
    int result;

    while ((result = advance(rewrite->fs, &window)) > 0)
        if ((result = defragment_window(rewrite, &window, tolerance)) < 0)
            break;
    free(window.extents.items);
    rewrite->report->files += rewrite->report->moved_bytes > moved;
    return result;
}
