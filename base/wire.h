/*
 * Little-endian fields in a bounded range of bytes. Passing the end sets `overrun` and otherwise
 * does nothing (a read gives zeros), so a caller checks once, after the last field.
 */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

struct wire {
    uint8_t *at, *end;
    bool overrun;
};

static inline struct wire wire_over(const void *bytes, size_t length)
{
    return (struct wire){.at = (uint8_t *)bytes, .end = (uint8_t *)bytes + length};
}

/* Steps over `length` bytes and returns them, or NULL. */
static inline uint8_t *wire_span(struct wire *wire, size_t length)
{
    uint8_t *span = wire->at;

    wire->overrun |= length > (size_t)(wire->end - span);
    if (wire->overrun)
        return NULL;
    wire->at = span + length;
    return span;
}

static inline void wire_put_bytes(struct wire *wire, const void *bytes, size_t length)
{
    uint8_t *span = wire_span(wire, length);
    if (!wire->overrun)
        memcpy(span, bytes, length);
}

static inline void wire_get_bytes(struct wire *wire, void *bytes, size_t length)
{
    const uint8_t *span = wire_span(wire, length);
    if (!wire->overrun)
        memcpy(bytes, span, length);
    else
        memset(bytes, 0, length);
}

/* An unsigned number of 1 to 8 bytes. */
static inline void wire_put(struct wire *wire, size_t width, uint64_t value)
{
    uint64_t little = htole64(value);
    wire_put_bytes(wire, &little, width);
}

static inline uint64_t wire_get(struct wire *wire, size_t width)
{
    uint64_t little = 0;
    wire_get_bytes(wire, &little, width);
    return le64toh(little);
}

/* A 16-bit length and that many bytes. */
static inline void wire_put_text(struct wire *wire, const char *text)
{
    wire_put(wire, 2, strlen(text));
    wire_put_bytes(wire, text, strlen(text));
}

static inline void wire_get_text(struct wire *wire, char *text, size_t size)
{
    size_t length = wire_get(wire, 2);
    if (length >= size) {
        wire->overrun = true;
        length = 0;
    }
    wire_get_bytes(wire, text, length);
    text[length] = '\0';
}

static inline uint64_t load64(const void *bytes)
{
    struct wire wire = wire_over(bytes, 8);
    return wire_get(&wire, 8);
}

static inline void store64(void *bytes, uint64_t value)
{
    struct wire wire = wire_over(bytes, 8);
    wire_put(&wire, 8, value);
}

static inline bool all_zeros(const uint8_t *bytes, size_t length)
{
    return length == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, length - 1) == 0);
}
