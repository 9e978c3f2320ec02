/* What /proc says of a process, where its request says too little. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* Whether it has the inode open with O_SYNC or O_DSYNC. In doubt, it may. */
bool caller_may_write_synchronously(pid_t caller, uint64_t inode);

bool caller_is_named(pid_t caller, const char *program);
