#include "fs/holds.h"

#include <errno.h>

/* An entry has the marks in its low bits, and the count above them. */
#define ONE_HOLD UINT64_C(4)

int holds_take(struct holds *holds, uint64_t id)
{
    struct table_entry *entry = table_insert(&holds->table, id);
    if (!entry)
        return -ENOMEM;
    entry->count += ONE_HOLD;
    return 0;
}

bool holds_drop(struct holds *holds, uint64_t id, uint64_t count)
{
    struct table_entry *entry = table_find(&holds->table, id);
    if (!entry)
        return false;
    if (count < entry->count / ONE_HOLD) {
        entry->count -= count * ONE_HOLD;
        return false;
    }
    bool nameless = entry->count & HOLD_NAMELESS;
    table_remove(&holds->table, entry);
    return nameless;
}

bool holds_has(const struct holds *holds, uint64_t id)
{
    return table_find(&holds->table, id) != NULL;
}

void holds_mark(struct holds *holds, uint64_t id, enum hold_mark mark, bool on)
{
    struct table_entry *entry = table_find(&holds->table, id);
    if (entry)
        entry->count = on ? entry->count | mark : entry->count & ~(uint64_t)mark;
}

bool holds_is_marked(const struct holds *holds, uint64_t id, enum hold_mark mark)
{
    const struct table_entry *entry = table_find(&holds->table, id);
    return entry && entry->count & mark;
}
