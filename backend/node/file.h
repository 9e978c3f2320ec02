/* What the stores that are local files have in common. */
#pragma once

#include <sys/stat.h>

#include "backend/node/store.h"

/* Like openat(), with O_DIRECT where that works for single blocks. Returns a descriptor or an
 * error. */
int file_open(int directory, const char *name, int flags);

/* Reads or writes all of a request at `offset`. -ENODATA if a read meets the end of the file. */
int file_transfer(int fd, const struct store_request *request, uint64_t offset);

/* Allocates a range, where the filesystem can. */
int file_reserve(int fd, uint64_t offset, uint64_t length);

/* Frees a range. -EOPNOTSUPP if the filesystem cannot. */
int file_punch(int fd, uint64_t offset, uint64_t length);

/* flock() without waiting: 0 or -EBUSY. */
int file_lock(int fd, bool exclusive);

/* 0 if `path` still leads to the open file, and -ENODEV if not. */
int file_still_at(int fd, const char *path);

/* A number that the kernel publishes about a block device, or `otherwise`. */
long block_attribute(dev_t device, const char *name, long otherwise);

bool block_is_rotating(dev_t device);

/* The least that it can write, or 0 if it is no block device. */
uint32_t block_sector_bytes(dev_t device);
