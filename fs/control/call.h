/* One request while it is served: what the files that implement admin.h share. */
#pragma once

#include "fs/control/admin.h"

struct call {
    struct fs *fs;
    struct pool *pool;
    const char *mountpoint;
    const struct kernel_side *kernel;
    const json_t *request;
    const struct progress *progress;
    struct outlet outlet;

    json_t *result;
    struct error error;
    bool usage;
};

/* Fails the call for what the user typed. */
int misuse(struct call *call, const char *what);

/* A negative errno in words, or what lies behind it. */
const char *cause_of(const struct call *call, int result);

/* Whether work that could go on in the background is to be waited for. */
bool waits(const struct call *call);

/* Sends a part of the result ahead of the reply. -EINTR if nobody wants it any more. */
int send_part(const struct call *call, json_t *part);

/* Spells the result's damaged files with the name that this mount gives `.snapshots`. */
void call_use_snapdir(const struct call *call);
