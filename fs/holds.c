#include "fs/holds.h"

#include <errno.h>

/* An entry has a mark in its lowest bit, and the count above it. */
#define NAMELESS UINT64_C(1)
#define ONE_HOLD UINT64_C(2)

void holds_clear(struct holds *holds)
{
    for (size_t i = 0; i < HOLD_TABLES; i++)
        table_clear(&holds->tables[i]);
}

int holds_take(struct holds *holds, uint64_t id)
{
    struct table_entry *entry = table_insert(&holds->tables[id % HOLD_TABLES], id);
    if (!entry)
        return -ENOMEM;
    entry->count += ONE_HOLD;
    return 0;
}

bool holds_drop(struct holds *holds, uint64_t id, uint64_t count)
{
    struct table_entry *entry = table_find(&holds->tables[id % HOLD_TABLES], id);
    if (!entry)
        return false;
    if (count < entry->count / ONE_HOLD) {
        entry->count -= count * ONE_HOLD;
        return false;
    }
    bool nameless = entry->count & NAMELESS;
    table_remove(&holds->tables[id % HOLD_TABLES], entry);
    return nameless;
}

bool holds_has(const struct holds *holds, uint64_t id)
{
    return table_find(&holds->tables[id % HOLD_TABLES], id) != NULL;
}

void holds_mark_nameless(struct holds *holds, uint64_t id)
{
    struct table_entry *entry = table_find(&holds->tables[id % HOLD_TABLES], id);
    if (entry)
        entry->count |= NAMELESS;
}
