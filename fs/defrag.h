/* Putting scattered files in order, at a user's request. */
#pragma once

#include "fs/data/rewrite.h"

struct defrag_report {
    uint64_t examined_files;
    struct rewrite_report rewritten;
};

/* A file, or each file below a directory. Commits. -EINVAL if it is neither. */
int fs_defrag(struct fs *fs, uint64_t id, const struct progress *progress,
              struct defrag_report *report);
