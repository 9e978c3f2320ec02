/* Arguments that several commands take. */
#pragma once

#include <getopt.h>
#include <jansson.h>
#include <limits.h>

#include "backend/pool/pool.h"

/* NODE[@DOMAIN], split in place. A path that exists is taken whole. */
struct node_spec node_argument(char *argument);

/* One option of a command, and where it goes in the request. */
struct flag {
    const char *name; /* without the dashes */
    enum flag_kind {
        FLAG_SWITCH,
        FLAG_WORD,
        FLAG_SIZE,
        FLAG_LIST, /* may be given many times */
    } kind;
    const char *key;
};

#define PLAN_FLAGS                                                            \
    {"minimise", FLAG_WORD, "minimise"}, {"minimize", FLAG_WORD, "minimise"}, \
    {                                                                         \
        "method", FLAG_WORD, "method"                                         \
    }

#define PLAN_HELP                                                                \
    "  --minimise COST   disk, link or cross-rack; by default, the time taken\n" \
    "  --method METHOD   use decode, array, cooperative or twin where it applies\n"

#define POOL_HELP                                                              \
    "POOL is a mount point, or the nodes of an unmounted pool. If those are\n" \
    "encrypted, give --key-file FILE, or type the passphrase.\n"

struct syntax {
    const char *command, *help;
    const struct flag *flags; /* ends with a NULL name */
    const char *operand;      /* what at least one must follow the options of, or NULL */
    bool single;              /* and no more than one */
};

/* The command line, parsed. */
struct invocation {
    json_t *request; /* "command", and the key of each option that was given */
    char **operands;
    int count;
    char **options; /* as they were typed */
    int option_count;
};

/*
 * Parses the command line, and unless that settles the exit status, returns that of `run`. Every
 * command whose operand is "POOL" also takes --key-file, which goes to key_source.h.
 */
int invoke(const struct syntax *syntax, int argc, char **argv, int (*run)(struct invocation *));

/* The value of an option that names a file, or NULL if it was not given. */
const char *path_flag(const json_t *request, const char *key, char buffer[PATH_MAX]);

/* Turns OLD, an id or a path, into what a daemon in another directory can understand. */
int set_old_node(json_t *object, const json_t *argument);

/* Likewise sets "path" and "domain" from NODE[@DOMAIN]. Both return an exit status. */
int set_new_node(json_t *object, const json_t *argument, const struct invocation *invocation);
