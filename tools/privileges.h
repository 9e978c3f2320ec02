/* What the daemon needs so that a lack of memory does not take the filesystem down. */
#pragma once

#include <sys/types.h>

/*
 * Comes before any thread is started. Where permitted, keeps the OOM killer away, and keeps the
 * daemon's own allocations from waiting for pages that only the daemon can write.
 */
void privileges_take(void);

/* A program that the daemon runs is to have neither: these two go around starting it. */
void privileges_before_spawn(void);
void privileges_after_spawn(pid_t child);
