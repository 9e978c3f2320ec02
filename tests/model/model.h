/* The model: what one directory tree should hold, in plain memory. Not locked. */
#pragma once

#include "tests/support/rig.h"

#define MOST_OBJECTS 48
#define NAMES 8
#define XATTRS 3

/* A time before this was set by the test. Any later one came from the clock, and is not known. */
#define LATEST_STAMP 1000000000

/* What must survive a remount. It has no padding, so it can be hashed. */
struct facts {
    uint64_t id; /* 0 where there is no object */
    uint64_t mode, uid, links, size;
    uint64_t stamp;           /* the time of modification in nanoseconds, or 0 */
    uint64_t sum;             /* of the bytes */
    uint64_t xattrs[XATTRS];  /* the sum of each value, or 0 */
    uint64_t parent;          /* of a directory below the top */
    uint64_t children[NAMES]; /* the inode that each name leads to, or 0 */
};

struct object {
    struct facts is;
    uint8_t *bytes; /* of a file, or the target of a link */
    bool held;
    bool linkable; /* it has never had a name */
};

struct model {
    struct object objects[MOST_OBJECTS]; /* the first is the top */
};

const char *model_name(unsigned index);
const char *model_xattr_name(unsigned index);

/* Never 0. */
uint64_t sum_of(const void *bytes, size_t length);

void model_clear(struct model *model);
void model_copy(struct model *to, const struct model *from);

/* An id of 0 finds a vacant object. NULL if there is none. */
struct object *model_find(struct model *model, uint64_t id);

void object_clear(struct object *object);

/* New bytes are zeros. The caller updates the sum. */
void object_resize(struct object *object, uint64_t size);

/* Everything about an inode that needs no further call to find out. */
void facts_take(struct facts *facts, const struct inode *inode);

/* Equal for models whose named objects are equal. */
uint64_t model_digest(const struct model *model);

/* Reads all that is in and below a directory, live or in a snapshot. Call model_clear() whatever
 * the result. */
int model_load(struct model *model, struct fs *fs, uint64_t top, struct error *error);

/* Appends the first few differences. */
void model_contrast(struct model *expected, struct model *found, struct error *error);
