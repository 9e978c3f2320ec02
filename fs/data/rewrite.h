/*
 * Relocating the bytes of one file: those in the wrong code, or those that are scattered. Neither
 * changes its contents or its times. The room comes from what users may fill.
 */
#pragma once

#include "fs/fs.h"

struct rewrite_report {
    uint64_t files, moved_bytes;
    uint64_t unreadable_bytes; /* these stay where they are */
};

struct rewrite {
    struct fs *fs;
    struct rewrite_report *report;
    const struct progress *progress; /* may be NULL. Its stopping gives -EINTR */
    uint64_t done, total;            /* bytes, for that */

    /* The same bytes come up again for each of their owners, who need be asked only once. */
    struct piece last_asked;
    unsigned last_demand;
};

/*
 * Moves what is in other codes. The file must be taking its new writes in this one. An extent stays
 * in a more tolerant code if it shares bytes with a file that asks for more than this one gives.
 */
int rewrite_recode(struct rewrite *rewrite, uint64_t id, const struct codec *codec);

/* The same for what only snapshots have, but in the codes whose ids have a bit in `good_codes`. */
int rewrite_recode_history(struct rewrite *rewrite, const struct codec *codec, uint64_t good_codes);

/* A part of a file is scattered if it has a break for each `run` bytes, and `breaks` more. */
struct tolerance {
    uint32_t run;
    unsigned breaks;
    bool spares_shared; /* parts: what orders them for one owner may scatter them for another */
};

/* Moves the scattered parts of a range into long runs, in the file's own code. */
int rewrite_defragment(struct rewrite *rewrite, uint64_t id, uint64_t start, uint64_t end,
                       struct tolerance tolerance);
