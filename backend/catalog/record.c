#include "backend/catalog/record.h"

#define TAIL_HEADER_BYTES 16
#define FIXED_BYTES (sizeof(struct counters) + 32)

size_t record_bytes(const struct overlay *overlay, const struct tail *tails, size_t count)
{
    size_t length = FIXED_BYTES + overlay->dirty_bytes;
    for (size_t i = 0; i < count; i++)
        length += TAIL_HEADER_BYTES + tails[i].length;
    return length;
}

int record_encode(const struct counters *counters, struct overlay *overlay,
                  const struct tail *tails, size_t count, struct record *out)
{
    size_t room = record_bytes(overlay, tails, count);
    if (!(out->buffer = buffer_new(room)))
        return -ENOMEM;

    struct wire wire = wire_over(out->buffer->data, room);
    counters_encode(counters, &wire);
    overlay_encode(overlay, &wire);
    wire_put(&wire, 4, count);
    for (size_t i = 0; i < count; i++) {
        wire_put(&wire, 8, tails[i].stripe);
        wire_put(&wire, 4, tails[i].offset);
        wire_put(&wire, 4, tails[i].length);
        wire_put_bytes(&wire, tails[i].bytes, tails[i].length);
    }
    out->length = wire.at - out->buffer->data;
    return wire.overrun ? -EOVERFLOW : 0;
}

int record_apply(const uint8_t *bytes, size_t length, struct counters *counters,
                 struct overlay *overlay, tail_list *tails)
{
    struct wire wire = wire_over(bytes, length);

    counters_decode(counters, &wire);
    int result = overlay_apply(overlay, &wire);
    for (size_t count = wire_get(&wire, 4); result == 0 && count > 0; count--) {
        struct tail tail;
        tail.stripe = wire_get(&wire, 8);
        tail.offset = wire_get(&wire, 4);
        tail.length = wire_get(&wire, 4);
        tail.bytes = wire_span(&wire, tail.length);
        result = wire.overrun ? -EUCLEAN : array_push(tails, tail);
    }
    return result;
}
