/* From the result of a call of fs.h to the kernel's answer. A request is gone once it is answered.
 */
#pragma once

#include "fs/fuse/operations.h"

static inline struct served *served_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}

static inline struct fs *fs_of(fuse_req_t request)
{
    return served_of(request)->fs;
}

/* Every change passes its result through here, and is committed if it has to be `durable`. */
int64_t conclude(const struct served *served, bool durable, int64_t result);

/* The same, for a change of attributes, and for fallocate() and copy_file_range(). */
int conclude_attributes(fuse_req_t request, fuse_ino_t id, int result);
int64_t conclude_range(fuse_req_t request, fuse_ino_t id, int64_t result);

struct fuse_entry_param entry_of(const struct inode *inode);

void reply_result(fuse_req_t request, int64_t result);
void reply_written(fuse_req_t request, ssize_t result);
void reply_attributes(fuse_req_t request, int result, const struct inode *inode);

/* For a request that is DISGUISED_STATX. */
void reply_statx(fuse_req_t request, const struct inode *inode);

/* The kernel holds the inode only if the reply reaches it. With `file`, the reply is create's. */
void reply_entry(fuse_req_t request, int result, const struct inode *inode,
                 const struct fuse_file_info *file);

/* The kernel remembers that there is no such name. */
void reply_no_entry(fuse_req_t request);

/*
 * Concludes a change of names, and answers it: with `inode` as reply_entry() does, if there is one.
 * False if the change was made but could not be committed, so that the kernel thinks it undone.
 */
bool reply_named(fuse_req_t request, int result, const struct inode *inode,
                 const struct fuse_file_info *file);
