/*
 * The rows that refer to the bytes of stripes. An *owner* is a row of `extent`, which is *current*,
 * or of `extent_history`, which is *old* and kept for snapshots. This is only their SQL: whoever
 * changes a row also tells shares.h. Each function needs the catalog's lock.
 */
#pragma once

#include "fs/data/extent.h"

/* No old row is longer, so the one that covers an offset is not sought far back. */
#define LONGEST_OLD_EXTENT (16 * MIB)

enum age {
    CURRENT,
    OLD,
    AGES
};

struct owner {
    struct extent extent;
    uint64_t born;
    uint64_t died; /* 0 while it is current */
};

typedef ARRAY(struct owner) owner_list;

static inline enum age age_of(const struct owner *owner)
{
    return owner->died ? OLD : CURRENT;
}

/* The same owner, of a part of its bytes. */
static inline struct owner owner_of_part(struct owner owner, struct extent part)
{
    owner.extent = part;
    return owner;
}

static inline bool is_seen_by(const struct owner *owner, uint64_t snapshot)
{
    return owner->born <= snapshot && (!owner->died || snapshot < owner->died);
}

/* Whether there is a table of old rows. Once made it stays, and is empty while no history is kept.
 */
static inline bool owners_have_history(const struct catalog *catalog)
{
    return catalog_peek(catalog, COUNTER_WRITE_FEATURES) & WRITE_FEATURE_BIRTHS;
}

/* As extent_history_prepare(). */
int owners_prepare_history(struct catalog *catalog);

/*
 * Appends up to `most` rows that overlap a range of a file, in order, whole: as a snapshot sees it,
 * or with 0 as it is.
 */
int owners_of_file(struct catalog *catalog, uint64_t snapshot, uint64_t inode, uint64_t start,
                   uint64_t end, size_t most, owner_list *out);

/* The same for a range of a stripe in which no owners overlap. */
int owners_alone_in(struct catalog *catalog, struct piece range, size_t most, owner_list *out);

/* Three walks. Each appends up to `most` rows that follow `cursor`, in the order of an index. */

/* The rows of the cursor's stripe that have this age, by falling position. */
int owners_down_stripe(struct catalog *catalog, enum age age, const struct owner *cursor,
                       size_t most, owner_list *out);

/* The old rows of the cursor's file, by offset. */
int owners_along_history(struct catalog *catalog, const struct owner *cursor, size_t most,
                         owner_list *out);

/* The old rows that died no later than `until`, by death and then by birth. */
int owners_by_death(struct catalog *catalog, const struct owner *cursor, uint64_t until,
                    size_t most, owner_list *out);

/*
 * Finds the row that `owner` would continue, in its file and in its stripe, and with the same birth
 * and death. 1 if there is one, and 0 if not.
 */
int owner_find_before(struct catalog *catalog, const struct owner *owner, struct owner *out);

/* The same for the row that would continue it. */
int owner_find_after(struct catalog *catalog, const struct owner *owner, struct owner *out);

/* An old one may take several rows. */
int owner_insert(struct catalog *catalog, const struct owner *owner);

/* A length of 0 deletes the row. */
int owner_resize(struct catalog *catalog, const struct owner *owner, uint32_t length);

/* Leaves the parts of a row that lie outside a range of its file. */
int owner_cut(struct catalog *catalog, const struct owner *owner, uint64_t start, uint64_t end);

/* Reads the page that leads from a current row's stripe to it. */
int owner_prefetch(struct catalog *catalog, const struct piece *piece);
