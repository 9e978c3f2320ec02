/* What fsck can find. docs/recovery.md has a line for each name. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum finding_kind {
    MISSING_NODE,
    BAD_LABEL,
    LOST_COMMITS,
    BAD_PAGE,
    LOST_PAGE,
    BAD_CATALOG,
    BAD_COUNTER,
    BAD_SNAPSHOT,
    STRAY_HISTORY,
    BAD_HISTORY,
    MISSING_ROOT,
    EXTENT_WITHOUT_FILE,
    ENTRY_WITHOUT_DIRECTORY,
    BAD_TYPE,
    BAD_ENTRY,
    DIRECTORY_NAMED_TWICE,
    DIRECTORY_LOOP,
    BAD_PARENT,
    ORPHAN,
    BAD_LINK_COUNT,
    STRAY_ATTRIBUTE,
    OVERLAPPING_EXTENTS,
    EXTENT_PAST_SIZE,
    BAD_FRAME,
    EXTENT_OUTSIDE_STRIPE,
    BAD_BLOCK_COUNT,
    BAD_SHARE_COUNT,
    BAD_LIVE_COUNT,
    BAD_FRAME_COUNT,
    STRAY_COLUMN,
    BAD_SLOT_MAP,
    BAD_STRIPE,
    SHORT_REDUNDANCY,
    BAD_BLOCK,
    BAD_PARITY,
    WEAK_CODE,
    DAMAGED_FILE,
    FINDING_KINDS,
};

struct finding {
    uint64_t count;
    int64_t example; /* the first inode, stripe or node that it was found on */
};

struct findings {
    struct finding of[FINDING_KINDS];
};

struct finding_text {
    const char *name, *meaning;
    const char *subject; /* what `example` is, or NULL */
};

extern const struct finding_text FINDING_TEXTS[FINDING_KINDS];

void findings_add(struct findings *findings, enum finding_kind kind, uint64_t count,
                  int64_t example);
bool findings_any(const struct findings *findings);

/* Whether there is anything but what only the user can mend, such as missing nodes. */
bool findings_invite_correction(const struct findings *findings);
