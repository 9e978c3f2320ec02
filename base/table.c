/* Open addressing with linear probing. Removal closes the gap, so there are no tombstones. */
#include "base/table.h"

#include <stdlib.h>

static size_t home_of(const struct table *table, uint64_t key)
{
    return (key * UINT64_C(0x9e3779b97f4a7c15)) >> (64 - __builtin_ctzll(table->capacity));
}

/* The key's entry, or the vacant one where it belongs. */
static struct table_entry *probe(const struct table *table, uint64_t key)
{
    size_t i = home_of(table, key);
    while (table->entries[i].key && table->entries[i].key != key)
        i = (i + 1) & (table->capacity - 1);
    return &table->entries[i];
}

struct table_entry *table_find(const struct table *table, uint64_t key)
{
    struct table_entry *entry = table->count ? probe(table, key) : NULL;
    return entry && entry->key ? entry : NULL;
}

static int grow(struct table *table)
{
    struct table larger = {.capacity = table->capacity ? 2 * table->capacity : 64,
                           .count = table->count};
    larger.entries = calloc(larger.capacity, sizeof *larger.entries);
    if (!larger.entries)
        return -1;

    for (size_t i = 0; i < table->capacity; i++)
        if (table->entries[i].key)
            *probe(&larger, table->entries[i].key) = table->entries[i];
    free(table->entries);
    *table = larger;
    return 0;
}

struct table_entry *table_insert(struct table *table, uint64_t key)
{
    struct table_entry *entry = table_find(table, key);
    if (entry)
        return entry;
    if (4 * (table->count + 1) > 3 * table->capacity && grow(table) < 0)
        return NULL;

    entry = probe(table, key);
    *entry = (struct table_entry){.key = key};
    table->count++;
    return entry;
}

void table_remove(struct table *table, struct table_entry *entry)
{
    size_t mask = table->capacity - 1;
    size_t gap = (size_t)(entry - table->entries);

    for (size_t i = (gap + 1) & mask; table->entries[i].key; i = (i + 1) & mask) {
        size_t displacement = (i - home_of(table, table->entries[i].key)) & mask;
        if (displacement >= ((i - gap) & mask)) {
            table->entries[gap] = table->entries[i];
            gap = i;
        }
    }
    table->entries[gap] = (struct table_entry){0};
    table->count--;
}

void table_clear(struct table *table)
{
    free(table->entries);
    *table = (struct table){0};
}
