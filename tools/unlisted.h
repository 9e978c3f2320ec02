/* Telling the user of nodes that were left off the command line, and what to type instead. */
#pragma once

#include <stdio.h>

#include "backend/pool/lineup.h"

/* The command as it was typed, without its nodes. */
struct command_line {
    const char *command;
    char *const *options;
    int option_count;
    const char *mountpoint; /* what follows the nodes, or NULL */
};

/* Prints nothing if every node was listed. */
void unlisted_advise(FILE *to, const struct lineup *lineup, const struct command_line *line);

/* The same, for a mount that has gone ahead without them. */
void unlisted_advise_mounted(const struct lineup *lineup, const struct command_line *line);

/* For a mount that was refused, whose error has named the nodes that are out. */
void unlisted_advise_refused(const struct lineup *lineup);

/* For a command that has changed the pool, and so is not to be typed again. */
void unlisted_warn(const struct lineup *lineup);
