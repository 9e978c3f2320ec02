#include "tools/output.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/text.h"
#include "base/util.h"
#include "tools/commands.h"
#include "tools/guess.h"

#define BAR_WIDTH 24

static bool bar_drawn;

static void say(const char *format, va_list arguments)
{
    char *text = NULL, *safe = NULL;

    progress_end();
    fflush(stdout);
    if (vasprintf(&text, format, arguments) >= 0) {
        safe = text_escape(text, ESCAPE_CONTROLS);
        free(text);
    }
    fprintf(stderr, "mendfs: %s\n", safe ? safe : "out of memory");
    free(safe);
}

int complain(int status, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say(format, arguments);
    va_end(arguments);
    return status;
}

int complain_usage(const char *command, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    say(format, arguments);
    va_end(arguments);
    fprintf(stderr, "Try 'mendfs %s%s--help'.\n", command, *command ? " " : "");
    return EXIT_USAGE;
}

int complain_option(const char *command, int result, char **argv, const struct option *options)
{
    const char *word = argv[optind - 1];

    if (result == ':')
        return complain_usage(command, "%s needs a value", word);
    if (optopt && strncmp(word, "--", 2) != 0)
        return complain_usage(command, "unknown option -%c", optopt);

    /* With `optopt` set, the option is known, and only its value is too much. */
    if (optopt)
        return complain_usage(command, "%.*s takes no value", (int)strcspn(word, "="), word);
    struct guess guess = {.typed = word + strspn(word, "-")};
    for (; options->name; options++)
        guess_consider(&guess, options->name);
    return complain_usage(command, "unknown option %s%s", word, guess_text(&guess, "--").text);
}

/* Everything outside ASCII is escaped, so that no name can drive a terminal. */
void print_json(const json_t *value)
{
    progress_end();
    json_dumpf(value, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(12));
    putchar('\n');
}

void print_text(const char *bytes)
{
    char *safe = text_escape(bytes, ESCAPE_CONTROLS);
    fputs(safe ? safe : "?", stdout);
    free(safe);
}

void write_shell_word(FILE *to, const char *bytes)
{
    if (text_is_shell_word(bytes)) {
        fputs(bytes, to);
        return;
    }
    char *safe = text_escape(bytes, ESCAPE_CONTROLS);
    bool plain = safe && strcmp(safe, bytes) == 0 && !strchr(bytes, '\'');
    free(safe);

    fputs(plain ? "'" : "$'", to);
    for (const unsigned char *at = (const unsigned char *)bytes; *at; at++)
        fprintf(to, plain || *at == ' ' || strchr(SHELL_HARMLESS, *at) ? "%c" : "\\x%02x", *at);
    fputc('\'', to);
}

void print_shell_word(const char *bytes)
{
    write_shell_word(stdout, bytes);
}

const char *colour(enum colour which)
{
    static const char *const SEQUENCES[] = {
        [PLAIN] = "\033[0m", [BOLD] = "\033[1m",   [DIM] = "\033[2m",
        [RED] = "\033[31m",  [GREEN] = "\033[32m", [YELLOW] = "\033[33m",
    };
    const char *forbidden = getenv("NO_COLOR"), *terminal = getenv("TERM");

    if ((forbidden && *forbidden) || (terminal && strcmp(terminal, "dumb") == 0))
        return "";
    return isatty(STDOUT_FILENO) ? SEQUENCES[which] : "";
}

struct bar_text progress_text(uint64_t done, uint64_t total, double seconds)
{
    struct bar_text out;
    char bar[BAR_WIDTH + 1] = {0};
    double share = total ? (double)MIN(done, total) / (double)total : 0;

    memset(bar, '.', BAR_WIDTH);
    memset(bar, '#', (size_t)(share * BAR_WIDTH));
    bool known = share > 0 && seconds >= 1;
    snprintf(out.text, sizeof out.text, "[%s] %3d%%%s%s%s", bar, (int)(100 * share),
             known ? "  " : "", known ? duration_text(seconds / share - seconds).text : "",
             known ? " left" : "");
    return out;
}

void progress_show(const char *what, uint64_t done, uint64_t total, double seconds)
{
    if (!total || !isatty(STDERR_FILENO))
        return;
    fprintf(stderr, "\r%s %s\033[K", what, progress_text(done, total, seconds).text);
    bar_drawn = true;
}

void progress_end(void)
{
    if (bar_drawn)
        fputs("\r\033[K", stderr);
    bar_drawn = false;
}
