#include "fs/holds.h"

#include <errno.h>

#include "base/util.h"

/* An entry has marks in its lowest bits, and the count above them. */
#define NAMELESS UINT64_C(1)
#define LINKABLE UINT64_C(2)
#define ONE_HOLD UINT64_C(4)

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

static void mark(struct holds *holds, uint64_t id, uint64_t marks)
{
    struct table_entry *entry = table_find(&holds->tables[id % HOLD_TABLES], id);
    if (entry)
        entry->count = round_down(entry->count, ONE_HOLD) | marks;
}

void holds_mark_nameless(struct holds *holds, uint64_t id)
{
    mark(holds, id, NAMELESS);
}

void holds_mark_linkable(struct holds *holds, uint64_t id)
{
    mark(holds, id, NAMELESS | LINKABLE);
}

bool holds_is_linkable(const struct holds *holds, uint64_t id)
{
    const struct table_entry *entry = table_find(&holds->tables[id % HOLD_TABLES], id);
    return entry && entry->count & LINKABLE;
}
