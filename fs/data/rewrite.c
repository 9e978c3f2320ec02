#include "fs/data/rewrite.h"

#include "backend/stripe/space.h"
#include "fs/data/cargo.h"
#include "fs/data/compressing.h"
#include "fs/data/mover.h"
#include "fs/data/shares.h"
#include "fs/internal.h"
#include "fs/tables/snapshot.h"

#define EXTENT_BATCH 1024 /* for each hold of the catalog's lock */
#define OWNER_BATCH 256
#define MOST_PASSES 16
#define MOST_ROUNDS 256 /* of cleaning for one window, since writers may take what it gains */

/* In place of a file: all the extents that only snapshots have. */
#define HISTORY 0

/* In place of a level: the extent is not to move. */
#define STAYS UINT_MAX

/* An extent of this many tolerable runs is left in place, whatever lies around it. */
#define LONG_EXTENT 4

/* A run cannot be longer than a stripe, and a long extent has to fit in half of one. */
#define RUNS_IN_STRIPE (2 * LONG_EXTENT)

/* As much of a file as the mover sorts at once. */
struct window {
    uint64_t file;
    uint64_t start;     /* of the window */
    uint64_t next, end; /* what is left of the file */
    extent_list extents;
    uint64_t bytes, most_bytes;
    uint64_t staying;      /* bytes whose extents have been dropped from the list */
    struct owner last_old; /* where it is in the history */
};

static bool has_room(const struct window *window)
{
    return window->bytes < window->most_bytes && window->extents.count < MOVE_EXTENTS;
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
    for (; taken < extents->count && window->bytes < window->most_bytes; taken++) {
        window->bytes += extents->items[taken].piece.length;
        window->next = extent_end(&extents->items[taken]);
    }
    extents->count = taken;
    return 0;
}

/* The same in the history. If it fails, it has taken nothing. */
static int extend_in_history(struct catalog *catalog, struct window *window)
{
    owner_list rows = {0};
    int result = owners_by_death(catalog, &window->last_old, PRESENT, EXTENT_BATCH, &rows)
                     ?: array_reserve(&window->extents, rows.count);

    if (result == 0 && !rows.count)
        window->next = window->end;
    for (size_t i = 0; result == 0 && i < rows.count && has_room(window); i++) {
        window->last_old = rows.items[i];
        window->extents.items[window->extents.count++] = rows.items[i].extent;
        window->bytes += rows.items[i].extent.piece.length;
    }
    free(rows.items);
    return result;
}

/* 1 if there is a next window, and 0 at the end. */
static int advance(struct fs *fs, struct window *window)
{
    window->start = window->next;
    window->extents.count = window->bytes = window->staying = 0;
    while (window->next < window->end && has_room(window)) {
        int result = window->file == HISTORY
                         ? CATALOG_LOCKED(fs->catalog, extend_in_history(fs->catalog, window))
                         : extend(fs, window);
        if (result < 0)
            return result;
    }
    return window->extents.count > 0;
}

/*
 * Plain bytes that stay in their code free as much as they take. So a full pool can be compressed,
 * as long as the floor stays free.
 */
static int append_unpromised(struct fs *fs, const struct codec *codec, const void *bytes,
                             uint32_t length, unsigned flags, struct append *out)
{
    uint64_t cleaned = 0;
    int result = 1;

    for (unsigned round = 0; result > 0 && round < MOST_ROUNDS; round++) {
        struct space space = space_for(fs->stripes, codec);
        if (space.free_stripes > space.floor)
            return writer_append(pool_writer(fs->pool), codec, bytes, length,
                                 flags | APPEND_RESERVED, out);
        result = cleaner_reclaim(fs->cleaner, &cleaned);
    }
    return result < 0 ? result : -ENOSPC;
}

static int append_for_user(void *context, const struct codec *codec, const void *bytes,
                           uint32_t length, unsigned flags, struct append *out)
{
    struct rewrite *rewrite = context;
    if (!progress_update(rewrite->progress, rewrite->done, rewrite->total))
        return -EINTR;

    struct fs *fs = rewrite->fs;
    int result = rewrite->only_shrinks && space_for(fs->stripes, codec).available < length
                     ? append_unpromised(fs, codec, bytes, length, flags, out)
                     : cleaner_append(fs->cleaner, codec, bytes, length, flags, out);
    if (result < 0)
        return result;
    rewrite->report->moved_bytes += length;
    rewrite->done += length;
    return 0;
}

/* Returns how many bytes could not be read. */
static int64_t move(struct rewrite *rewrite, const extent_list *extents, struct policy policy)
{
    if (!progress_update(rewrite->progress, rewrite->done, rewrite->total))
        return -EINTR;
    return mover_move(rewrite->fs->pool, rewrite->fs->packer, extents,
                      &(struct destination){policy.codec, append_for_user, rewrite, policy.level});
}

/* One step through the owners of a piece. Raises the demand to what their files ask for. */
static int ask_owners(struct fs *fs, struct piece piece, struct owner_walk *walk,
                      struct demand *demand)
{
    struct owner_walk next = *walk;
    owner_list owners = {0};
    int result = shares_walk_owners(fs->catalog, piece, &next, OWNER_BATCH, &owners);

    for (size_t i = 0; result >= 0 && i < owners.count; i++) {
        struct inode file;
        int found = inode_get(fs->catalog, owners.items[i].extent.inode, &file);
        if (found == 0 && file.links) {
            demand->tolerates = MAX(demand->tolerates, file_codec(fs, &file)->shape->tolerates);
            demand->level = MAX(demand->level, file_compression(&file));
        }
        result = found < 0 && found != -ENOENT ? found : result;
    }
    if (result >= 0)
        *walk = next;
    free(owners.items);
    return result < 0 ? result : walk->age == CURRENT;
}

/* Gives nothing if no file shares these bytes. */
static int find_demand(struct rewrite *rewrite, struct piece piece, struct demand *out)
{
    struct fs *fs = rewrite->fs;
    struct owner_walk walk = {0};

    *out = rewrite->last_demand;
    if (memcmp(&piece, &rewrite->last_asked, sizeof piece) == 0)
        return 0;

    *out = (struct demand){0};
    int result = CATALOG_LOCKED(fs->catalog, extents_are_shared(fs->catalog, piece));
    while (result > 0)
        result = CATALOG_LOCKED(fs->catalog, ask_owners(fs, piece, &walk, out));
    if (result < 0)
        return result;
    rewrite->last_asked = piece;
    rewrite->last_demand = *out;
    return 0;
}

/* What a conversion picks. */
struct recoding {
    struct policy policy;
    uint64_t good_codes; /* a bit for the id of each that it leaves alone */
    bool keeps_levels;
};

/* 1 if the bytes are not compressed at that level, and moving them would change that. */
static int has_other_level(struct rewrite *rewrite, const struct stripe *stripe, struct piece piece,
                           unsigned level)
{
    if (!stripe->frames && (stripe->memory || stripe->id > rewrite->last_old_stripe))
        return 0;

    int result = piece_is_stored_as(rewrite->fs->pool, piece, level);
    return result < 0 ? result : !result;
}

/*
 * 1 if the bytes are to move, and then at `*level`. No file loses redundancy because another has
 * been converted.
 */
static int is_foreign(struct rewrite *rewrite, const struct stripe *stripe, struct piece piece,
                      struct recoding recoding, unsigned *level)
{
    unsigned tolerates = recoding.policy.codec->shape->tolerates;
    bool good_code = bitset_has(&recoding.good_codes, stripe->codec->id);
    bool weakens = stripe->codec->shape->tolerates > tolerates;
    bool has_levels = frames_exist(rewrite->fs->catalog);
    struct demand demand = {0};

    if (good_code && (recoding.keeps_levels || !has_levels))
        return 0;
    int result = weakens || has_levels ? find_demand(rewrite, piece, &demand) : 0;
    if (result < 0)
        return result;

    *level = MAX(*level, demand.level);
    if (recoding.keeps_levels && stripe->frames)
        *level = MAX(*level, frames_level(stripe->frames));
    if (good_code)
        return has_other_level(rewrite, stripe, piece, *level);
    return !weakens || demand.tolerates <= tolerates;
}

/* Gives each extent the level at which it is to move, or STAYS. Returns the bytes to move. */
static int64_t pick_foreign(struct rewrite *rewrite, const extent_list *extents,
                            struct recoding recoding, unsigned *levels)
{
    int64_t bytes = 0;

    rewrite->only_shrinks = true;
    for (size_t i = 0; i < extents->count; i++) {
        struct piece piece = extents->items[i].piece;
        unsigned level = recoding.policy.level;
        struct stripe *stripe;

        int result = stripes_fetch(rewrite->fs->stripes, piece.stripe, &stripe);
        if (result == 0) {
            result = is_foreign(rewrite, stripe, piece, recoding, &level);
            if (result > 0 && (stripe->frames || stripe->codec != recoding.policy.codec))
                rewrite->only_shrinks = false;
            stripe_release(stripe);
        }

        /* If its stripe is gone, the extent has moved, and the next pass has to look at it. */
        if (result < 0 && result != -ENOENT)
            return result;
        levels[i] = result > 0 ? level : STAYS;
        bytes += result ? piece.length : 0;
    }
    return bytes;
}

/* As move(), for those that have the policy's level. */
static int64_t move_level(struct rewrite *rewrite, const extent_list *extents,
                          const unsigned *levels, struct policy policy)
{
    extent_list picked = {0};
    int64_t result = 0;

    for (size_t i = 0; result == 0 && i < extents->count; i++)
        if (levels[i] == policy.level)
            result = array_push(&picked, extents->items[i]);
    if (result == 0 && picked.count)
        result = move(rewrite, &picked, policy);
    free(picked.items);
    return result;
}

/* Returns how many bytes it found to move, and adds those that it could not to `*unreadable`. */
static int64_t recode_window(struct rewrite *rewrite, const extent_list *extents,
                             struct recoding recoding, uint64_t *unreadable)
{
    unsigned *levels = calloc(extents->count, sizeof *levels);
    int64_t found = levels ? pick_foreign(rewrite, extents, recoding, levels) : -ENOMEM;
    int64_t result = MIN(found, 0);

    if (found == 0 && !progress_update(rewrite->progress, rewrite->done, rewrite->total))
        result = -EINTR;
    for (unsigned level = 0; found > 0 && result >= 0 && level <= MOST_LEVEL; level++) {
        result =
            move_level(rewrite, extents, levels, (struct policy){recoding.policy.codec, level});
        *unreadable += MAX(result, 0);
    }
    free(levels);
    return result < 0 ? result : found;
}

/* 1 if it found anything to move besides the `unreadable` bytes. */
static int recode_once(struct rewrite *rewrite, uint64_t id, struct recoding recoding,
                       uint64_t *unreadable)
{
    struct window window = {.file = id, .end = MAX_FILE_BYTES, .most_bytes = MOVE_BYTES};
    uint64_t found = *unreadable = 0;
    int64_t result;

    while ((result = advance(rewrite->fs, &window)) > 0) {
        if ((result = recode_window(rewrite, &window.extents, recoding, unreadable)) < 0)
            break;
        found += result;
    }
    free(window.extents.items);
    return result < 0 ? (int)result : found > *unreadable;
}

/* It goes on until a pass finds nothing, since the cleaner moves bytes in their old code. */
static int recode(struct rewrite *rewrite, uint64_t id, struct recoding recoding)
{
    uint64_t unreadable = 0;
    int result = 1;

    for (unsigned pass = 0; result > 0 && pass < MOST_PASSES; pass++)
        result = recode_once(rewrite, id, recoding, &unreadable);
    rewrite->report->unreadable_bytes += unreadable;
    return result > 0 ? -EBUSY : result;
}

int rewrite_recode(struct rewrite *rewrite, uint64_t id, struct policy policy)
{
    uint64_t moved = rewrite->report->moved_bytes;
    int result =
        recode(rewrite, id, (struct recoding){policy, UINT64_C(1) << policy.codec->id, false});

    rewrite->report->files += rewrite->report->moved_bytes > moved;
    return result;
}

int rewrite_recode_history(struct rewrite *rewrite, const struct codec *codec, uint64_t good_codes)
{
    return recode(rewrite, HISTORY,
                  (struct recoding){{codec, 0}, good_codes | UINT64_C(1) << codec->id, true});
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

    for (size_t i = 0; i < extents->count; i++) {
        if (scattered && extents->items[i].piece.length < LONG_EXTENT * tolerance.run)
            extents->items[kept++] = extents->items[i];
        else
            window->staying += extents->items[i].piece.length;
    }
    window->bytes -= window->staying;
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

/* What can be appended before the cleaner has to cut in. */
static uint64_t clear_bytes(struct rewrite *rewrite, const struct codec *codec)
{
    struct space space = space_for(rewrite->fs->stripes, codec);
    return excess(space.free_stripes, space.floor) * codec->capacity;
}

/*
 * A cleaner that cuts in takes the emptiest stripes, which are those that a move is emptying, and
 * so scatters the file again. It therefore goes first, for the cheaper half of the dead bytes at
 * most. The window is then picked afresh, since its bytes may have moved, and no larger than fits.
 */
static int fit_window(struct rewrite *rewrite, struct window *window, const struct codec *codec,
                      struct tolerance tolerance)
{
    struct fs *fs = rewrite->fs;
    uint64_t clear = clear_bytes(rewrite, codec), cleaned = 0;
    if (clear >= window->bytes)
        return 0;

    uint64_t wanted = MIN(window->bytes, clear + space_for(fs->stripes, codec).dead / 2);
    int result = 1;
    for (unsigned round = 0; result > 0 && clear < wanted && round < MOST_ROUNDS; round++) {
        if (!progress_update(rewrite->progress, rewrite->done, rewrite->total))
            return -EINTR;
        result = cleaner_reclaim(fs->cleaner, &cleaned);
        clear = clear_bytes(rewrite, codec);
    }
    if (result < 0 && result != -ENOSPC) /* the move may still find room */
        return result;

    window->next = window->start;
    window->most_bytes = MIN(MAX(clear, codec->capacity), MOVE_BYTES);
    result = advance(fs, window);
    window->most_bytes = MOVE_BYTES;
    if (result > 0)
        pick_scattered(window, tolerance);
    return MIN(result, 0);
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
    if ((result = fit_window(rewrite, window, codec, tolerance)) < 0)
        return (int)result;
    rewrite->done += window->staying;

    if (tolerance.spares_shared && (result = any_shared(rewrite->fs->catalog, &window->extents)))
        return (int)MIN(result, 0);
    if ((result =
             move(rewrite, &window->extents, (struct policy){codec, file_compression(&inode)})) < 0)
        return (int)result;
    rewrite->report->unreadable_bytes += result;
    return 0;
}

int rewrite_defragment(struct rewrite *rewrite, uint64_t id, uint64_t start, uint64_t end,
                       struct tolerance tolerance)
{
    struct window window = {.file = id, .next = start, .end = end, .most_bytes = MOVE_BYTES};
    uint64_t moved = rewrite->report->moved_bytes;
    int result;

    while ((result = advance(rewrite->fs, &window)) > 0)
        if ((result = defragment_window(rewrite, &window, tolerance)) < 0)
            break;
    free(window.extents.items);
    rewrite->report->files += rewrite->report->moved_bytes > moved;
    return result;
}
