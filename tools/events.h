/*
 * A mount's events: what the pool announces, and each change of its state. They go to syslog, to
 * standard error, and one at a time to the on_event program.
 */
#pragma once

#include "fs/fs.h"

struct events;

/* Borrows both strings. `program` may be empty. */
struct events *events_new(const char *mountpoint, const char *program);
struct listener events_listener(struct events *events);

/* Events are logged from the beginning, but the program and the state wait for this. */
int events_start(struct events *events, struct fs *fs);

/* Both accept NULL. The pool may be closed after the first. */
void events_stop(struct events *events);
void events_free(struct events *events);

void events_log(int priority, const char *text);
