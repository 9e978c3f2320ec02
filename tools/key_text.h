/* A key as the user gave it, in secret memory: reading it, and what in it does not count. */
#pragma once

#include "backend/pool/unlock.h"

#define LARGEST_KEY_FILE (8 * MIB)

/* All zero holds nothing. */
struct key_text {
    uint8_t *bytes;
    size_t length, size;
};

/* Adds what one read() gives. Returns how much that was, or -EFBIG past LARGEST_KEY_FILE. */
ssize_t key_text_read_some(struct key_text *text, int fd);

/*
 * Drops what editors add: byte order marks in front, and every CR and LF at the end. Text in UTF-16
 * with such a mark becomes UTF-8. -ENODATA if nothing is left.
 */
int key_text_normalize(struct key_text *text);

/* Reads and normalizes a file, or standard input for "-". Any failure is -EBADF. */
int key_text_from_file(struct key_text *text, const char *path, struct error *error);

void key_text_clear(struct key_text *text);

static inline struct passphrase key_text_passphrase(const struct key_text *text)
{
    return (struct passphrase){text->length, text->bytes};
}
