#include "tools/unlisted.h"

#include "tools/output.h"

static void write_word(FILE *to, const char *word)
{
    fputc(' ', to);
    write_shell_word(to, word);
}

static void write_command(FILE *to, const struct lineup *lineup, const struct command_line *line)
{
    fprintf(to, "  mendfs %s", line->command);
    for (int i = 0; i < line->option_count; i++)
        write_word(to, line->options[i]);
    for (size_t i = 0; i < lineup->nodes.count; i++)
        write_word(to, lineup->nodes.items[i].path);
    if (line->mountpoint)
        write_word(to, line->mountpoint);
    fputc('\n', to);
}

static void name_unlisted(FILE *to, const struct lineup *lineup)
{
    const char *separator = lineup->unlisted == 1 ? "Node" : "Nodes";

    fflush(stdout);
    for (size_t i = 0; i < lineup->nodes.count; i++) {
        if (lineup->nodes.items[i].unlisted) {
            fprintf(to, "%s %u", separator, lineup->nodes.items[i].id);
            separator = ",";
        }
    }
    fprintf(to, " %s not listed. ", lineup->unlisted == 1 ? "is" : "are");
}

void unlisted_advise(FILE *to, const struct lineup *lineup, const struct command_line *line)
{
    if (!lineup->unlisted)
        return;
    name_unlisted(to, lineup);
    fputs("The command for the whole pool is:\n", to);
    write_command(to, lineup, line);
}

void unlisted_advise_mounted(const struct lineup *lineup, const struct command_line *line)
{
    if (!lineup->unlisted)
        return;
    name_unlisted(stderr, lineup);
    fputs("To mount the whole pool, unmount it and run:\n", stderr);
    write_command(stderr, lineup, line);
}

void unlisted_advise_refused(const struct lineup *lineup)
{
    if (!lineup->unlisted)
        return;
    name_unlisted(stderr, lineup);
    fputs("Add before the mount point:\n ", stderr);
    for (size_t i = 0; i < lineup->nodes.count; i++)
        if (lineup->nodes.items[i].unlisted)
            write_word(stderr, lineup->nodes.items[i].path);
    fputc('\n', stderr);
}

void unlisted_warn(const struct lineup *lineup)
{
    if (!lineup->unlisted)
        return;
    name_unlisted(stderr, lineup);
    fputs("This was done with the listed nodes alone.\n", stderr);
}
