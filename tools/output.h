/* What every subcommand prints: errors, JSON, colour and progress. */
#pragma once

#include <getopt.h>
#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

/* Prints "mendfs: ..." on standard error, with control characters escaped. Returns `status`. */
int complain(int status, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* The same, followed by a pointer to `command`'s help. Returns EXIT_USAGE. */
int complain_usage(const char *command, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* For getopt_long()'s '?' or ':', with an option string that starts with ':'. */
int complain_option(const char *command, int result, char **argv, const struct option *options);

void print_json(const json_t *value);

/* Prints bytes of any origin as text. */
void print_text(const char *bytes);

/* The same, as one word of a command that the user may paste into a shell. */
void print_shell_word(const char *bytes);
void write_shell_word(FILE *to, const char *bytes);

enum colour {
    PLAIN,
    BOLD,
    DIM,
    RED,
    GREEN,
    YELLOW,
};

/* The escape sequence, or "" when standard output is no terminal or NO_COLOR is set. */
const char *colour(enum colour which);

struct bar_text {
    char text[96];
};

/* A bar, with the share done and the time left. */
struct bar_text progress_text(uint64_t done, uint64_t total, double seconds);

/* Redraws a progress bar on standard error if that is a terminal. progress_end() erases it. */
void progress_show(const char *what, uint64_t done, uint64_t total, double seconds);
void progress_end(void);
