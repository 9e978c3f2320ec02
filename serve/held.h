/* A column that a job has computed, and that waits for the mounting host's word to be written. */
#pragma once

#include "serve/disk.h"
#include "serve/session.h"

/* Under `host_lock`, as are the functions. */
struct held {
    struct claim claim; /* from the job's start */
    uint8_t *bytes;     /* with the table */
    enum {
        HELD_NONE,
        HELD_WAITING,
        HELD_WRITING
    } state;
    sem_t *bell; /* is posted when the write has ended */

    struct job writer;
    struct caller caller;
    uint64_t until;
};

/* Starts to write one that waits, unless clock_uptime() reaches `until`. Lets go of the lock. */
void held_write(struct held *held, struct caller caller, uint64_t until);

/* Replies about a request to a disk. -ESTALE is one that was declined. */
void caller_report(struct caller caller, int result);
