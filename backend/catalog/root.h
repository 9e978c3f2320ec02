/*
 * The root: all that is needed to find everything else. Each checkpoint writes it to every label.
 */
#pragma once

#include "backend/catalog/lineage.h"
#include "backend/catalog/tree.h"

/* Numbers that change with most operations, kept beside the pages rather than in one of them. */
enum counter {
    COUNTER_NEXT_STRIPE,
    COUNTER_NEXT_INODE,
    COUNTER_NEXT_COOKIE,
    COUNTER_INODES,
    COUNTER_DEFAULT_CODE,
    COUNTER_SCRUB_CURSOR,    /* the stripe that an unfinished scrub goes on from */
    COUNTER_SCRUB_TIME,      /* when the last one ended, in seconds since 1970 */
    COUNTER_JOURNAL_MIRRORS, /* if not 0, how many it has while it carries little */
    COUNTER_SPARE_SPACE,     /* the rebuilds that room is held back for */
    COUNTER_MEDIA,           /* an enum media */
    COUNTER_LAST_SNAPSHOT,   /* the last number given out */
    COUNTER_NEWEST_SNAPSHOT, /* of those that are not deleted, or 0 */
    COUNTER_SNAPSHOT_INODE,  /* the last inode id given out before that one */
    COUNTER_SNAPSHOT_BYTES,  /* live bytes that no current extent refers to */
    COUNTER_READ_FEATURES,   /* bits: a release that lacks one must not open the pool */
    COUNTER_WRITE_FEATURES,  /* likewise, but it may read */
    COUNTER_LIVE_BYTES = 16, /* one for each code */
    COUNTER_STRIPES = 40,    /* one for each code */
    COUNTERS = 64,
};

_Static_assert(COUNTER_READ_FEATURES == 14, "every release looks for the features there");

enum read_feature {
    READ_FEATURE_ROLLBACK = 1, /* the live tables are partly rolled back */
    READ_FEATURE_FRAMES = 2,   /* stripes may be compressed */
    KNOWN_READ_FEATURES = READ_FEATURE_ROLLBACK | READ_FEATURE_FRAMES,
};

/* Bit 0 is never given a meaning, so that tests of any release can take it for an unknown one. */
enum write_feature {
    WRITE_FEATURE_SNAPSHOTS = 4,
    WRITE_FEATURE_SHARING = 2,
    WRITE_FEATURE_BIRTHS = 8,       /* `extent` has the column `born`, for good */
    WRITE_FEATURE_PROTECTIONS = 16, /* inodes may be immutable or append-only */
    KNOWN_WRITE_FEATURES = WRITE_FEATURE_SNAPSHOTS | WRITE_FEATURE_SHARING | WRITE_FEATURE_BIRTHS |
                           WRITE_FEATURE_PROTECTIONS,
};

#define MAX_CODES (COUNTER_STRIPES - COUNTER_LIVE_BYTES)

/* The largest catalog that a root without a ledger may describe. */
#define ROOT_MAX_PAGES (UINT32_C(1) << 26)

#define LONGEST_JOURNAL (256 * MIB)

struct counters {
    uint64_t values[COUNTERS];
};

/* The part of the ledger that the root holds: see ledger.h. */
struct ledger_top {
    unsigned width;   /* the copies that an entry has room for; 0 if there is no ledger */
    uint32_t mirrors; /* that it lists */
    struct tree_top tree;
};

struct root {
    struct lineage lineage;
    bool clean;      /* the journal is empty */
    unsigned copies; /* that each mirror should have */
    uint64_t journal_id;
    uint32_t journal_end; /* JOURNAL_OPEN, unless a mount has settled it: see journal.h */
    struct counters counters;
    struct tree_top top;
    struct member members[MAX_NODES];
    struct mirror_list journal;
    struct mirror_list pages; /* or the ledger's own, if there is one */
    struct ledger_top ledger;
};

/* How many mirrors a root has room for, however many nodes there are. */
size_t root_most_mirrors(unsigned copies);

/* Gives a sealed envelope, whose buffer the caller releases. A plain pool's `master` is NULL. */
int root_encode(const struct root *root, const struct label *label, const struct key *master,
                struct envelope *out);

/* -EUCLEAN if the body makes no sense, and -EBADMSG if it is forged. */
int root_decode(const struct envelope *envelope, const struct label *label,
                const struct key *master, struct root **out);

/* These need no key, and so prove nothing. The first gives at least the lineage and the members. */
int root_decode_members(const struct envelope *envelope, const struct label *label,
                        struct root **out);
int root_decode_lineage(const struct envelope *envelope, struct lineage *out);

void root_free(struct root *root);

void counters_encode(const struct counters *counters, struct wire *wire);
void counters_decode(struct counters *counters, struct wire *wire);
