/*
 * Relocating the bytes of one file: those that are not stored as its policy says, or those that are
 * scattered. Neither changes its contents or its times. The room comes from what users may fill,
 * but compressing needs none.
 */
#pragma once

#include "fs/fs.h"

struct policy {
    const struct codec *codec;
    unsigned level; /* of compression */
};

/* The most that any of the files which share some bytes asks for. */
struct demand {
    unsigned tolerates, level;
};

struct rewrite_report {
    uint64_t files, moved_bytes;
    uint64_t unreadable_bytes; /* these stay where they are */
};

struct rewrite {
    struct fs *fs;
    struct rewrite_report *report;
    const struct progress *progress; /* may be NULL. Its stopping gives -EINTR */
    uint64_t done, total;            /* bytes, for that */

    /* Bytes that were asked to shrink may still be sealed plain. Only stripes up to this id, which
     * are older than the conversion, are tried again, or it would never end. */
    uint64_t last_old_stripe;
    bool only_shrinks; /* all that is moving now is plain, and stays in its code */

    /* The same bytes come up again for each of their owners, who need be asked only once. */
    struct piece last_asked;
    struct demand last_demand;
};

/*
 * Moves what is in other codes, or compressed otherwise. The file must be taking its new writes by
 * this policy. An extent stays in a more tolerant code if it shares bytes with a file that asks for
 * more than this one gives. Shared bytes get the highest level that one of their files asks for.
 */
int rewrite_recode(struct rewrite *rewrite, uint64_t id, struct policy policy);

/*
 * The same for what only snapshots have, but in the codes whose ids have a bit in `good_codes`.
 * It keeps its compression.
 */
int rewrite_recode_history(struct rewrite *rewrite, const struct codec *codec, uint64_t good_codes);

/* A part of a file is scattered if it has a break for each `run` bytes, and `breaks` more. */
struct tolerance {
    uint32_t run;
    unsigned breaks;
    bool spares_shared; /* parts: what orders them for one owner may scatter them for another */
};

/* Moves the scattered parts of a range into long runs, by the file's own policy. */
int rewrite_defragment(struct rewrite *rewrite, uint64_t id, uint64_t start, uint64_t end,
                       struct tolerance tolerance);
