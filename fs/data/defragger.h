/*
 * The defragger puts badly scattered files in order once they have been read, while the pool is
 * idle and its disks are still awake. It remembers nothing across mounts.
 */
#pragma once

#include "fs/fs.h"

struct defragger;

struct defragger *defragger_new(struct fs *fs);
int defragger_start(struct defragger *defragger);
void defragger_free(struct defragger *defragger);

/* With no lock held: an application has read this range. */
void defragger_note_read(struct defragger *defragger, const struct inode *file, uint64_t offset,
                         uint64_t length);

/* What its thread does each second, as if clock_now() were `now`. Not once that has started. */
void defragger_round(struct defragger *defragger, uint64_t now);

/* The bytes that it has moved since the pool was opened. */
uint64_t defragger_moved_bytes(const struct defragger *defragger);
