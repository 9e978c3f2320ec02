/*
 * The server's end of a link (backend/node/link.h): the replies that wait to be read.
 *
 * `host_lock` guards all sessions and all jobs, and is held for each function here.
 */
#pragma once

#include "backend/node/link.h"
#include "base/buffer.h"

extern struct lock host_lock;

struct session;

/* A call that is owed a reply. It keeps its session in memory until it has had one. */
struct caller {
    struct session *session;
    uint32_t number;
};

/* For one connection. Those with one name share a session. NULL if there are too many. */
struct session *session_join(const char *name);

void session_leave(struct session *session);

/* Drops the replies, and takes no more calls. */
void session_end(struct session *session);
bool session_has_ended(const struct session *session);

/* False if the session has ended, or is owed too many replies already. */
bool session_admit(struct session *session, uint32_t number, struct caller *caller);

/* Each gives the one reply. */
void caller_reply(struct caller caller, const void *bytes, size_t length);
void caller_refuse(struct caller caller);

/* A reply that is sent from where it lies. */
struct delivery {
    enum {
        DELIVERY_NONE,
        DELIVERY_QUEUED,
        DELIVERY_SENT,
        DELIVERY_LOST
    } state;
    uint64_t sent_bytes;
    sem_t *bell; /* is posted when it is sent or lost */
    struct reply *reply;
};

void caller_deliver(struct caller caller, struct buffer *buffer, size_t length,
                    struct delivery *delivery);

/* Lets go of the delivery, in any state. If none of it has left, the call is refused instead. */
void delivery_withdraw(struct delivery *delivery);

/* Fills a read, after waiting up to LINK_PULSE for something to send. Lets go of the lock for that.
 */
int session_read(struct session *session, uint8_t *bytes, size_t length);
