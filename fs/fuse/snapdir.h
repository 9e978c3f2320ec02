/*
 * The directory of snapshots. The pool's top directory has it by name, but does not list it.
 *
 * It is there only once the pool has had a snapshot, and a real file of that name comes first. So
 * nothing changes for whoever made or makes one.
 */
#pragma once

#include "fs/snapshot/snapshot.h"

struct snapdir {
    struct fs *fs;
    const char *name;        /* "" if there is to be none */
    _Atomic int64_t changed; /* its times, in nanoseconds since 1970 */
};

/* Moves its times on to now. */
void snapdir_touch(struct snapdir *snapdir);

/* Whether that is where it is or would be. */
bool snapdir_has_name(const struct snapdir *snapdir, uint64_t parent, const char *name);

/* Whether that name leads to it now. */
bool snapdir_is_at(const struct snapdir *snapdir, uint64_t parent, const char *name);

/* As the calls of fs.h, which they use for every other inode. */
int snapdir_lookup(const struct snapdir *snapdir, uint64_t parent, const char *name,
                   struct inode *out);
int snapdir_getattr(const struct snapdir *snapdir, uint64_t id, struct inode *out);
int snapdir_readdir(const struct snapdir *snapdir, uint64_t id, uint64_t cookie,
                    const struct listing *listing);
