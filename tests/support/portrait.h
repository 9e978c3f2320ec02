/* A *portrait* is all that a program could learn of a tree, by path, but for access times. */
#pragma once

#include "fs/snapshot/snapshot.h"
#include "tests/support/harness.h"

struct likeness {
    char *path;
    struct inode inode;        /* with no snapshot's number in its ids */
    uint64_t contents, xattrs; /* digests */
};

/* Sorted by path. The top directory is "/". */
typedef ARRAY(struct likeness) portrait;

/* Of a snapshot, or of PRESENT. */
portrait portrait_of(struct fs *fs, uint32_t number);
void portrait_free(portrait *picture);

/* NULL if there is none. */
const struct likeness *portrait_find(const portrait *picture, const char *path);

/* A path at which they differ, or NULL. */
const char *portraits_differ(const portrait *a, const portrait *b);

/* The tree must be as in the portrait. */
void expect_portrait(struct fs *fs, uint32_t number, const portrait *picture);

/* Makes that many changes of all kinds below a directory, among a few short names. */
void scribble(struct fs *fs, uint64_t top, struct dice *dice, unsigned changes);

/* Returns its number. */
uint32_t take_snapshot(struct fs *fs);

/* With force. */
void roll_back(struct fs *fs, uint32_t number);
