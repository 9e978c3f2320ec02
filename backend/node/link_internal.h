/* Between a link's calls (link.c) and what carries them (link_nbd.c). */
#pragma once

#include "backend/node/link.h"

struct link {
    int doorbell; /* an eventfd, rung for each message */

    struct lock lock;
    uint64_t host;
    STAILQ_HEAD(, outgoing) outgoing;
    LIST_HEAD(, call) calls;
    uint32_t last_number;
    uint64_t heard; /* by clock_running() */

    /* The server's clock was at least `their_time` when ours was at `our_time`. */
    uint64_t their_time, our_time;

    /* The reply that is arriving. */
    uint8_t head[REPLY_HEAD_BYTES];
    size_t head_length;
    uint32_t reply_length, reply_arrived;
    struct call *receiver; /* NULL if it is to be dropped */
    uint32_t announced;    /* bytes that the server has ready */
};

/* For a zeroed link. */
int link_init(struct link *link);
void link_destroy(struct link *link);

void link_note_connected(struct link *link, uint64_t host);
void link_note_heard(struct link *link);

/* Fails every call, and drops every message. */
void link_note_broken(struct link *link);

bool link_has_messages(struct link *link);

/* Takes as many messages as fit into LINK_MAX_WRITE, and returns their length. */
size_t link_next_write(struct link *link, uint8_t *bytes);

/* How much to read, or 0 if nothing is awaited. */
size_t link_next_read(struct link *link);

/* Takes what such a read gave. False if it makes no sense. */
bool link_deliver(struct link *link, const uint8_t *bytes, size_t length);
