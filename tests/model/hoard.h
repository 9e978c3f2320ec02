/*
 * A model of as many files as fill a pool. Each change to it may fail with -ENOSPC, and must then
 * have changed nothing. Any other failure, and any failure to delete, ends the test.
 */
#pragma once

#include "tests/support/rig.h"

#define MOST_UNITS 128

/* One name, and what it leads to. */
struct keepsake {
    uint64_t id, parent;
    uint32_t mode;
    uint32_t serial, name_length; /* which make up its name */
    bool is_link;                 /* to the anchor, a file that has nothing but names */
    uint32_t xattr_length;

    /* A file is written and punched in units of its own size. Version 0 is a hole. */
    uint32_t unit, units;
    uint8_t versions[MOST_UNITS];
};

struct hoard {
    uint64_t anchor, directories[2];
    uint32_t next_serial;
    ARRAY(struct keepsake) all;
};

enum deed {
    DEED_LARGE_FILE,
    DEED_SMALL_FILE,
    DEED_OVERWRITE,
    DEED_EMPTY_FILE,
    DEED_DIRECTORY,
    DEED_SYMLINK,
    DEED_LINK,
    DEED_XATTR,
    DEED_RENAME,
    DEED_PUNCH,
    DEED_TRUNCATE,
    DEED_SETATTR,
    DEED_DELETE,
    DEEDS,
};

/* With `other_code`, some of the files are written in that. */
struct hoard hoard_new(struct fs *fs, const char *other_code);
void hoard_free(struct hoard *hoard);

/* 0 or -ENOSPC. */
int hoard_do(struct hoard *hoard, struct fs *fs, enum deed deed, struct dice *dice);

/* These two leave the model as it is, so they also suit a copy of the pool. */
void hoard_check(const struct hoard *hoard, struct fs *fs);
void hoard_delete_half(const struct hoard *hoard, struct fs *fs, bool odd_ones);
