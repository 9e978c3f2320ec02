/* The cause of a failure, in words for a user. Functions still return a negative errno. */
#pragma once

struct error {
    char text[2048];
};

/* Sets the text and returns `code`. `error` may be NULL. */
int fail(struct error *error, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* The analyzer follows no variadic call, and would take a failure for a success. */
#if defined __clang_analyzer__ && !defined fail
static inline int failing_with(int code)
{
    return code;
}
#define fail(error, code, ...) failing_with((fail(error, 0, __VA_ARGS__), (code)))
#endif

/* Adds to the text, cutting it short if need be. `error` may be NULL. */
void error_append(struct error *error, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
