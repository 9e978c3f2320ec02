/* Putting a request of fs/control/admin.h to a pool, mounted or not. */
#pragma once

#include "backend/repair/scrub.h"
#include "tools/arguments.h"
#include "tools/mounts.h"

struct question {
    const char *activity; /* beside the progress bar */
    bool read_only;       /* how an unmounted pool is opened */
    bool degraded;
    bool pardons; /* the nodes that kept failing, if it cannot be opened without them */
    bool needs_encryption;
    bool advises; /* its output is advice, so a word on nodes that were not listed goes there too */
    const char *const *reclaim; /* as in `struct pool_options` */
    size_t reclaim_count;

    /* Adds to the request, once the pool is known to open. Returns an exit status. May be NULL. */
    int (*complete)(json_t *request);

    /* Prints the result, if there is one, and returns an exit status. NULL prints nothing. */
    int (*show)(const json_t *result, const json_t *request);

    /* Prints a part that comes ahead of the result. False if no more are wanted. */
    bool (*show_part)(const json_t *part, const json_t *request);

    /* Answers in place of an encrypted pool for which there is no key. NULL makes that an error. */
    int (*show_locked)(const struct label *label, const json_t *request);
};

/* Whether POOL names a mount, rather than nodes. */
bool pool_operand_is_mount(const struct invocation *invocation, struct mount *out);

/* The operands are POOL. Prints any error, and returns the exit status. */
int ask_pool(const struct invocation *invocation, const struct question *question);
int ask_mount(const struct mount *mount, const json_t *request, const struct question *question);

/* The operand is a PATH in a mounted pool, whose inode is added to the request. */
int ask_about_path(const struct invocation *invocation, const struct question *question);

/* The socket of a mount's daemon, or -1 after printing why not. */
int daemon_connect(const struct mount *mount);

/* Prints a reply's error, if it has one, and returns the exit status. */
int reply_status(const json_t *reply);

/* For opening pools inside a command: warns on standard error, and refuses a mounted pool. */
struct pool_options command_pool_options(void);

/* A progress bar for work inside this process. It stops the work at SIGINT or SIGTERM. */
struct progress_bar {
    struct progress progress;
    const char *activity;
    uint64_t start, drawn;
};

void progress_bar_start(struct progress_bar *bar, const char *activity);
