/* A hash table from nonzero 64-bit keys to pointers or counts. All zero is empty. Not locked. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct table_entry {
    uint64_t key; /* 0 where vacant */
    union {
        void *value;
        uint64_t count;
    };
};

/* To visit everything, look at `entries` up to `capacity`. */
struct table {
    struct table_entry *entries;
    size_t capacity, count;
};

/* An entry is valid until the table next changes. */
struct table_entry *table_find(const struct table *table, uint64_t key);

/* Finds the entry, or adds one with a zero value. NULL if memory is short. */
struct table_entry *table_insert(struct table *table, uint64_t key);

/* May move a later entry into this one's place. */
void table_remove(struct table *table, struct table_entry *entry);

void table_clear(struct table *table);

static inline void *table_get(const struct table *table, uint64_t key)
{
    struct table_entry *entry = table_find(table, key);
    return entry ? entry->value : NULL;
}
