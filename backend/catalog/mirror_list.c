#include "backend/catalog/mirror_list.h"

#include <assert.h>

#include "base/array.h"

int mirror_copy_on(const struct mirror *mirror, unsigned node)
{
    for (unsigned copy = 0; copy < mirror->count; copy++)
        if (mirror->places[copy].node == node)
            return (int)copy;
    return -1;
}

void mirror_encode(const struct mirror *mirror, struct wire *wire)
{
    wire_put(wire, 1, mirror->count);
    for (unsigned copy = 0; copy < mirror->count; copy++) {
        wire_put(wire, 1, mirror->places[copy].node);
        wire_put(wire, 1, copy_is_stale(mirror, copy));
        wire_put(wire, 4, mirror->places[copy].slot);
    }
}

struct mirror mirror_decode(struct wire *wire)
{
    struct mirror mirror = {.count = wire_get(wire, 1)};

    wire->overrun |= mirror.count > MIRROR_MAX_COPIES;
    if (wire->overrun)
        return (struct mirror){0};
    for (unsigned copy = 0; copy < mirror.count; copy++) {
        mirror.places[copy].node = wire_get(wire, 1);
        mirror.stale |= (uint32_t)(wire_get(wire, 1) & 1) << copy;
        mirror.places[copy].slot = wire_get(wire, 4);
    }
    return mirror;
}

unsigned mirror_list_width(const struct mirror_list *list)
{
    return list->width ? list->width : MIRROR_MAX_COPIES;
}

static size_t entry_bytes(const struct mirror_list *list)
{
    return mirror_bytes(mirror_list_width(list));
}

static struct wire entry_of(const struct mirror_list *list, size_t index)
{
    return wire_over(list->entries + index * entry_bytes(list), entry_bytes(list));
}

int mirror_list_set_width(struct mirror_list *list, unsigned width)
{
    struct mirror_list other = {.count = list->count, .width = width};

    if (array_grow(&other.entries, &other.capacity, list->count, entry_bytes(&other)) < 0)
        return -ENOMEM;
    for (size_t i = 0; i < list->count; i++) {
        struct mirror mirror = mirror_list_get(list, i);
        mirror_list_set(&other, i, &mirror);
    }
    free(list->entries);
    *list = other;
    return 0;
}

struct mirror mirror_list_get(const struct mirror_list *list, size_t index)
{
    struct wire entry = entry_of(list, index);
    return mirror_decode(&entry);
}

void mirror_list_set(struct mirror_list *list, size_t index, const struct mirror *mirror)
{
    struct wire entry = entry_of(list, index);

    mirror_encode(mirror, &entry);
    assert(!entry.overrun);
}

int mirror_list_push(struct mirror_list *list, const struct mirror *mirror)
{
    if (array_grow(&list->entries, &list->capacity, list->count + 1, entry_bytes(list)) < 0)
        return -ENOMEM;
    mirror_list_set(list, list->count++, mirror);
    return 0;
}
