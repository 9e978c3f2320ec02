/* Files with known contents on a simulated pool, and ways to look at and harm what holds them. */
#pragma once

#include "tests/support/rig.h"

#define TEST(function)                       \
    {                                        \
        .name = #function, .run = (function) \
    }

/* With the default options. */
struct fs *open_defaults(struct rack *rack);

/* Its bytes follow from its inode number, which is returned. */
uint64_t make_file(struct fs *fs, uint64_t parent, const char *name, size_t size);
uint64_t make_directory(struct fs *fs, uint64_t parent, const char *name);

/* Those bytes, for the caller to free. */
uint8_t *contents_of(uint64_t id, size_t size);

void expect_range(struct fs *fs, uint64_t id, uint64_t offset, size_t length);
void expect_file(struct fs *fs, uint64_t id, size_t size);

/* Starts a statement, and gives it a table n of the numbers i from 1 to the limit. */
#define COUNT_UP(limit) \
    "WITH n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < " #limit ") "

void run_sql(struct fs *fs, const char *sql);

/* The first number of the query's first row. */
int64_t ask_catalog(struct fs *fs, const char *sql);

/* Where a column is on the rack, in a pool whose nodes are still in their first bays. */
struct spot {
    unsigned bay;
    uint64_t offset;
};

struct spot find_column(struct fs *fs, uint64_t stripe, unsigned column);
void flip_block(struct rack *rack, unsigned bay, uint64_t offset);

/* Spoils one block at the same offset of each of the first `columns` columns. */
void spoil_stripe(struct rack *rack, struct fs *fs, uint64_t stripe, unsigned columns,
                  uint64_t offset);

/* Spoils each block that holds the text, on at most `most` disks. */
void spoil_text(struct rack *rack, const char *text, unsigned most);

void expect_clean(struct rack *rack);

/* Closes the pool, expects it to be clean, and frees the rack. */
void close_clean(struct rack *rack, struct fs *fs);
