/* What other programs have put on a store: filesystems, partition tables, RAID and the like. */
#pragma once

#include <stddef.h>

#include "backend/node/store.h"

#define SIGNATURE_MAX_TEXT 64 /* with the terminator */

struct byte_range {
    uint64_t offset, length;
};

/* Where on a node a signature may lie. Slots hold users' files, which may look like anything. */
struct signature_area {
    uint64_t slots_end;
    struct byte_range own[4]; /* the parts of the front label that have passed their checksums */
    size_t own_count;
    bool intact; /* both labels are as they were written */
};

/*
 * Looks at the first and last LABEL_BYTES of a node's store, unless its labels are intact and its
 * rims show no other writer. `what` becomes "data of type ext4", "a gpt partition table" or "".
 * Fails only if memory is short or the store hangs.
 */
int signature_on_node(struct store *store, const struct signature_area *area, uint64_t patience,
                      char what[SIGNATURE_MAX_TEXT]);

/* The same for all of a file or device, opened without O_DIRECT. */
int signature_in_file(int fd, char what[SIGNATURE_MAX_TEXT]);

/* Erases every signature of such a file or device. */
int signatures_erase(int fd);
