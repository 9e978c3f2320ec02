/* Which nodes some work has found bad blocks on, from their counts of errors before and after. */
#pragma once

#include "backend/node/roster.h"

/* Errors of reading and of checksums, by index. */
struct faults {
    uint64_t of[MAX_NODES];
};

struct faults faults_count(struct roster *roster);
struct faults faults_since(struct roster *roster, const struct faults *before);

/* " on node 2 (/dev/sdc), 4 (/dev/sde)", to go on a sentence. Empty if there have been none. */
struct error faults_name(struct roster *roster, const struct faults *before);
