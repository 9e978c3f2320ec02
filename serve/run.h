/*
 * A run: one job on this host, from its arrival until it has answered and holds no column. Each has
 * a thread, and all its memory from the start. So a run that waits keeps no other from going on.
 *
 * `host_lock` is held for each function that takes a caller or a session.
 */
#pragma once

#include "base/wire.h"
#include "serve/session.h"

/* For all runs together. */
uint64_t runs_memory(void);

/* Each takes the rest of a call from `wire`, and sees to its reply. They may let go of the lock.
 */
void run_start(struct caller caller, uint64_t ticket, struct wire *wire);
void run_fetch(struct caller caller, uint64_t ticket, struct wire *wire);
void run_write(struct caller caller, uint64_t ticket, struct wire *wire);

/* Only the session that started a run can do these, or have it write. */
void run_supply(const struct session *session, uint64_t ticket, struct wire *wire);
void run_cancel(const struct session *session, uint64_t ticket);

/* Ends the runs of sessions that have ended, and the fetches for jobs that never came. */
void runs_tidy(void);

/* How many there are. Takes the lock. */
unsigned runs_count(void);
