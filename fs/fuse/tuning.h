/* What is asked of the kernel. */
#pragma once

#include "fs/fuse/libfuse.h"

void tune_connection(struct fuse_conn_info *connection);
