/* The cause of a failure, in words for a user. Functions still return a negative errno. */
#pragma once

struct error {
    char text[2048];
};

/* Sets the text and returns `code`. `error` may be NULL. */
int fail(struct error *error, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Adds to the text, cutting it short if need be. `error` may be NULL. */
void error_append(struct error *error, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
