/*
 * A link: calls to one `mendfs serve`, from a mounting host or from a peer. docs/protocol.md has
 * the bytes.
 *
 * Calls go up one NBD connection, as writes, and their replies come down another, as reads, in
 * whatever order they get ready. Each connection has one command in flight. So a call that waits
 * holds none of nbdkit's threads, and any number of them can wait without blocking another.
 *
 * A link connects when it has something to send. If it breaks, all its calls fail, and the server
 * forgets whatever they started.
 */
#pragma once

#include <semaphore.h>

#include "backend/node/store.h"
#include "base/clock.h"

#define LINK_PROTOCOL 1
#define LINK_EXPORT ".jobs-" /* followed by a name for the pair of connections */

/* The description of every export: protocol, host, disk, and 1 if that is a directory. */
#define LINK_GREETING "mendfs serve "
#define LINK_DESCRIPTION LINK_GREETING "%u %016" PRIx64 " %u %u"

#define LINK_MAX_WRITE (MIB + 4 * KIB)
#define LINK_MAX_READ (512 * KIB) /* each of nbdkit's threads keeps a buffer for the largest */

/* A server answers a read this soon, if only with nothing. */
#define LINK_PULSE (400 * MILLISECOND)

#define CALL_HEAD_BYTES 17       /* kind, number, ticket, length */
#define DISK_CALL_BYTES 20       /* after that, in CALL_WRITE and CALL_RESERVE */
#define READ_HEAD_BYTES 16       /* bytes here, bytes that wait, the server's clock */
#define REPLY_HEAD_BYTES 8       /* number, length */
#define REPLY_REFUSED UINT32_MAX /* in place of a length */

enum call_kind {
    CALL_PING,
    CALL_FACTS,
    CALL_RUN,
    CALL_FETCH,
    CALL_SUPPLY, /* has no reply */
    CALL_WRITE,
    CALL_END, /* has no reply */
    CALL_RESERVE,
};

/* The reply to CALL_WRITE and CALL_RESERVE. */
enum disk_reply {
    DISK_DONE,
    DISK_DECLINED, /* nothing was written */
    DISK_FAILED,
    DISK_FULL,
    DISK_GONE,
};

struct message {
    enum call_kind kind;
    uint64_t ticket; /* names an errand, and is known only to those who take part */
    const void *head, *body;
    size_t head_length, body_length;
};

/* The caller provides the storage, until it has ended or been forgotten. */
struct call {
    uint8_t *reply;
    size_t room;
    sem_t *bell;                     /* if set, is posted at the end */
    void (*done)(struct call *call); /* if set, is called instead, with the link's lock held */

    /* -EINPROGRESS, the reply's length, -ENOENT if the server refused, or -ENOTCONN. */
    atomic_int result;

    uint32_t number;
    LIST_ENTRY(call) link;
};

struct link;

/* `call` is NULL for a message without a reply. The message is copied. */
void link_call(struct link *link, const struct message *message, struct call *call);

/* From now on the call and its reply are left alone. It may have ended already. */
void link_forget(struct link *link, struct call *call);

/* The server's `served.host`, or 0 while it is not connected. */
uint64_t link_host(struct link *link);

/* Whether calls wait, and the server has not been heard for this long, by clock_running(). */
bool link_is_silent(struct link *link, uint64_t patience);

/* Waits for a call to ring, but no longer than a GLANCE. */
void bell_wait(sem_t *bell);

/* The `data` of an IO_HELD request. */
struct held_column {
    uint64_t ticket;
    atomic_bool written;
};

/* Starts an IO_HELD or IO_RESERVE request for a store of the link's server. */
void link_submit(struct link *link, struct store *store, struct store_request *request);

/* Needs libnbd. `psk_file` and `user` may be NULL. It takes any server that is at the URI. */
struct link *link_to_peer(const char *uri, const char *psk_file, const char *user);

/* Needs libnbd. The link that all stores of this store's server share. NULL if memory is short. */
struct link *link_to_server(const struct store *store);

/* Accepts NULL. */
void link_release(struct link *link);
