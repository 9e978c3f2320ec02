#include "fs/check/findings.h"

#include <stddef.h>

const struct finding_text FINDING_TEXTS[FINDING_KINDS] = {
    [MISSING_NODE] = {"missing-node", "a node is absent or has failed", "node"},
    [BAD_LABEL] = {"bad-label", "a label or root is damaged or out of date", NULL},
    [LOST_COMMITS] = {"lost-commits", "part of the journal is on no node", NULL},
    [BAD_PAGE] = {"bad-page", "a copy of a catalog page is damaged", NULL},
    [LOST_PAGE] = {"lost-page", "a catalog page has no good copy", NULL},
    [BAD_CATALOG] = {"bad-catalog", "a table or index of the catalog is malformed", NULL},
    [BAD_COUNTER] = {"bad-counter", "a total disagrees with what it counts", "counter"},
    [BAD_SNAPSHOT] = {"bad-snapshot", "a snapshot's name or number is invalid", "snapshot"},
    [STRAY_HISTORY] = {"stray-history", "something is kept that no snapshot sees", "inode"},
    [BAD_HISTORY] = {"bad-history", "a snapshot sees something twice, or a name that leads nowhere",
                     "inode"},
    [MISSING_ROOT] = {"missing-root", "there is no root directory", NULL},
    [EXTENT_WITHOUT_FILE] = {"extent-without-file", "data belongs to no file", "inode"},
    [ENTRY_WITHOUT_DIRECTORY] = {"entry-without-directory", "names belong to no directory",
                                 "inode"},
    [BAD_TYPE] = {"bad-type", "an inode's type is unknown or at odds with its contents", "inode"},
    [BAD_ENTRY] = {"bad-entry", "a name is invalid or leads nowhere", "directory"},
    [DIRECTORY_NAMED_TWICE] = {"directory-named-twice", "a directory has two names", "inode"},
    [DIRECTORY_LOOP] = {"directory-loop", "a directory lies within itself", "inode"},
    [BAD_PARENT] = {"bad-parent", "a directory's \"..\" is wrong", "inode"},
    [ORPHAN] = {"orphan", "a file has no name, and belongs in lost+found", "inode"},
    [BAD_LINK_COUNT] = {"bad-link-count", "a link count is wrong", "inode"},
    [STRAY_ATTRIBUTE] = {"stray-attribute", "an attribute or link target has no inode", "inode"},
    [OVERLAPPING_EXTENTS] = {"overlapping-extents", "two extents claim the same bytes", "inode"},
    [EXTENT_PAST_SIZE] = {"extent-past-size", "a file has data past its end", "inode"},
    [BAD_FRAME] = {"bad-frame", "a frame makes no sense, or belongs to no stripe", "stripe"},
    [EXTENT_OUTSIDE_STRIPE] = {"extent-outside-stripe", "a file refers to bytes that no stripe has",
                               "inode"},
    [BAD_BLOCK_COUNT] = {"bad-block-count", "a file's count of stored bytes is wrong", "inode"},
    [BAD_SHARE_COUNT] = {"bad-share-count", "a count of the owners of shared bytes is wrong",
                         "stripe"},
    [BAD_LIVE_COUNT] = {"bad-live-count", "a stripe's count of live bytes is wrong", "stripe"},
    [BAD_FRAME_COUNT] = {"bad-frame-count", "a count of compressed bytes is wrong", "stripe"},
    [STRAY_COLUMN] = {"stray-column", "a column belongs to no stripe", "stripe"},
    [BAD_SLOT_MAP] = {"bad-slot-map", "the map of free slots is wrong", "node index"},
    [BAD_STRIPE] = {"bad-stripe", "a stripe's description makes no sense", "stripe"},
    [SHORT_REDUNDANCY] = {"short-redundancy", "columns or catalog copies await rebuilding", NULL},
    [BAD_BLOCK] = {"bad-block", "a block is unreadable or fails its checksum", NULL},
    [BAD_PARITY] = {"bad-parity", "a stripe's parity disagrees with its data", NULL},
    [WEAK_CODE] = {"weak-code", "a code does not survive every loss that it should", NULL},
    [DAMAGED_FILE] = {"damaged-file", "part of a file cannot be recovered", NULL},
};

void findings_add(struct findings *findings, enum finding_kind kind, uint64_t count,
                  int64_t example)
{
    if (!findings->of[kind].count)
        findings->of[kind].example = example;
    findings->of[kind].count += count;
}

bool findings_any(const struct findings *findings)
{
    for (int kind = 0; kind < FINDING_KINDS; kind++)
        if (findings->of[kind].count)
            return true;
    return false;
}

bool findings_invite_correction(const struct findings *findings)
{
    struct findings rest = *findings;

    rest.of[MISSING_NODE].count = rest.of[DAMAGED_FILE].count = rest.of[WEAK_CODE].count = 0;
    return findings_any(&rest);
}
