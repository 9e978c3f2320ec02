/*
 * The daemon's end of the control socket. Each request has a thread, so a slow one holds up no
 * other. Beside admin.h's commands it knows "mounted", and "await": that is answered as soon as
 * the pool is not stalled, and then again when the pool has been closed.
 */
#pragma once

#include "fs/control/admin.h"

struct server;

int server_start(const struct admin *admin, const struct kernel_side *kernel, struct server **out);

/* Takes no more requests, and cuts short those under way. The pool may be closed afterwards. */
void server_stop(struct server *server);

/* Tells those that await it how closing went: NULL, or an error in words. Both accept NULL. */
void server_free(struct server *server, const char *error);
