#include "fs/fuse/tuning.h"

#include <limits.h>

void tune_connection(struct fuse_conn_info *connection)
{
    /* The kernel then clears the setuid bit itself, which it fails to do with these two. */
    connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV);
    connection->want &= ~(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_READDIRPLUS_AUTO);
    connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                                               FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_CACHE_SYMLINKS);
    connection->max_background = 64;
    connection->congestion_threshold = 48;
    connection->max_readahead = UINT_MAX;
}
