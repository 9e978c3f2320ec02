/* The filesystem that a directory or an image file is on. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct host {
    uint64_t id; /* never 0, and the same for all subvolumes, bind mounts and overlays of one */
    uint64_t size;
    bool may_copy; /* an overwrite may need new room, as it does after a snapshot or reflink */
    bool copies;   /* it always does, unless the file has asked otherwise */
};

int host_describe(const char *directory, struct host *out);

/* What a user without privileges may still take on the host of an open file. */
uint64_t host_room(int fd);

/* Asks that an empty file be overwritten in place. The pool has checksums and copies of its own. */
void host_forgo_copying(int fd);

/* What writing to a range of a file would need. */
struct range_needs {
    bool holes;  /* room for parts that have none */
    bool shared; /* room for parts that a snapshot or another file has too */
    bool copied; /* room for a new copy of parts, whose old one then becomes free */
};

/* A host that does not say has holes. */
struct range_needs host_range_needs(const struct host *host, int fd, uint64_t offset,
                                    uint64_t length);
