/* fsck: checks an unmounted pool, and corrects what it can. */
#pragma once

#include <jansson.h>

#include "fs/check/findings.h"
#include "fs/fs.h"

struct check_options {
    struct pool_options pool;
    bool correct;
    bool quick; /* for boot: leaves out whatever takes longer as the pool grows */
    bool data;  /* reads every block, and checks parity */
    const struct progress *progress;
};

struct check_report {
    struct findings found, left;
    struct error obstacle; /* why nothing could be corrected, or the check was cut short */
    uint64_t inodes, read_bytes;
    json_t *missing_nodes; /* each an {"id", "path", "unlisted"} */
    json_t *faulty_nodes;  /* as status_of_faults() gives them, or NULL */
    json_t *damaged_files;
};

/* Fails only if there is no pool to check. Call check_report_clear() whatever the result. */
int check_pool(const char *const *paths, size_t count, const struct check_options *options,
               struct check_report *report, struct error *error);
void check_report_clear(struct check_report *report);
