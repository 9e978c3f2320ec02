/* Sizes, durations and arbitrary bytes, to and from text. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/error.h"

/* Returned by value, so that it can be used as a printf() argument. */
struct short_text {
    char text[40];
};

struct short_text size_text(uint64_t bytes);

/* For one of two sizes in a sentence: exact, if rounding would make them look the same. */
struct short_text size_text_beside(uint64_t bytes, uint64_t other);

struct short_text duration_text(double seconds);
struct short_text uuid_text(const uint8_t uuid[16]);

/* "512M", "10g", "1.5TiB", "4096". Every suffix is a power of 1024. */
int parse_size(const char *text, uint64_t *bytes, struct error *error);

/* "30", "1.5s", "200ms", "10m", "2h", in nanoseconds. A bare number is seconds. */
int parse_duration(const char *text, uint64_t *duration, struct error *error);

enum escape {
    ESCAPE_INVALID,  /* only what is not UTF-8: for JSON. text_unescape() reverses it */
    ESCAPE_CONTROLS, /* control characters too: for terminals and logs */
};

/* Writes unwanted bytes as \xNN. The caller frees the result, which is NULL if memory is short. */
char *text_escape(const char *bytes, enum escape what);

/* In place. */
void text_unescape(char *text);

#define SHELL_HARMLESS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-+:@,"

/* Whether a shell takes the text as one word, as it is. */
bool text_is_shell_word(const char *text);

/* Like snprintf("%s"). */
void text_copy(char *to, size_t size, const char *from);
