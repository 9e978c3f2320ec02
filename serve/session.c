#include "serve/session.h"

#include <errno.h>
#include <stdlib.h>

#include "base/text.h"
#include "base/wire.h"

#define MOST_SESSIONS 256

/* A client that calls and never reads is cut off at these. */
#define MOST_OWED 16384
#define MOST_COPIED (32 * MIB)

struct lock host_lock = LOCK_INITIALIZER(LOCK_HOST);

struct reply {
    STAILQ_ENTRY(reply) link;
    struct session *session;
    uint32_t number;
    bool refused;
    size_t length, sent; /* the latter counts the head too */
    struct buffer *buffer;
    struct delivery *delivery;
    uint8_t copy[]; /* if there is no buffer */
};

struct session {
    LIST_ENTRY(session) link;
    char name[32];
    unsigned connections;
    unsigned owed; /* callers and queued replies */
    bool ended;
    pthread_cond_t changed;
    STAILQ_HEAD(, reply) replies;
    uint64_t queued_bytes, copied_bytes;
};

static LIST_HEAD(, session) sessions;
static unsigned session_count;

struct session *session_join(const char *name)
{
    struct session *session;

    assert_held(LOCK_HOST);
    LIST_FOREACH (session, &sessions, link)
        if (strcmp(session->name, name) == 0)
            break;
    if (!session && session_count < MOST_SESSIONS && strlen(name) < sizeof session->name &&
        (session = calloc(1, sizeof *session))) {
        text_copy(session->name, sizeof session->name, name);
        pthread_cond_init(&session->changed, NULL);
        STAILQ_INIT(&session->replies);
        LIST_INSERT_HEAD(&sessions, session, link);
        session_count++;
    }
    if (session)
        session->connections++;
    return session;
}

static void free_if_unused(struct session *session)
{
    if (session->connections || session->owed)
        return;
    LIST_REMOVE(session, link);
    session_count--;
    pthread_cond_destroy(&session->changed);
    free(session);
}

static void settle(struct delivery *delivery, bool sent)
{
    if (!delivery)
        return;
    delivery->state = sent ? DELIVERY_SENT : DELIVERY_LOST;
    delivery->reply = NULL;
    sem_post(delivery->bell);
}

static void drop_first(struct session *session, bool sent)
{
    struct reply *reply = STAILQ_FIRST(&session->replies);

    STAILQ_REMOVE_HEAD(&session->replies, link);
    session->owed--;
    session->copied_bytes -= reply->buffer ? 0 : reply->length;
    settle(reply->delivery, sent);
    buffer_release(reply->buffer);
    free(reply);
}

void session_end(struct session *session)
{
    session->ended = true;
    while (!STAILQ_EMPTY(&session->replies))
        drop_first(session, false);
    pthread_cond_broadcast(&session->changed);
}

void session_leave(struct session *session)
{
    assert_held(LOCK_HOST);
    session->connections--;
    free_if_unused(session);
}

bool session_has_ended(const struct session *session)
{
    return session->ended;
}

bool session_admit(struct session *session, uint32_t number, struct caller *caller)
{
    if (session->ended || session->owed >= MOST_OWED || session->copied_bytes > MOST_COPIED)
        return false;
    session->owed++;
    *caller = (struct caller){session, number};
    return true;
}

/* NULL if the reply cannot be given, which ends the session. */
static struct reply *add_reply(struct caller caller, size_t length, size_t copied)
{
    struct session *session = caller.session;
    struct reply *reply = session->ended ? NULL : malloc(sizeof *reply + copied);

    assert_held(LOCK_HOST);
    if (!reply) {
        session_end(session);
        session->owed--;
        free_if_unused(session);
        return NULL;
    }
    *reply = (struct reply){.session = session, .number = caller.number, .length = length};
    STAILQ_INSERT_TAIL(&session->replies, reply, link);
    session->queued_bytes += REPLY_HEAD_BYTES + length;
    session->copied_bytes += copied;
    pthread_cond_signal(&session->changed);
    return reply;
}

void caller_reply(struct caller caller, const void *bytes, size_t length)
{
    struct reply *reply = add_reply(caller, length, length);
    if (reply && length)
        memcpy(reply->copy, bytes, length);
}

void caller_refuse(struct caller caller)
{
    struct reply *reply = add_reply(caller, 0, 0);
    if (reply)
        reply->refused = true;
}

void caller_deliver(struct caller caller, struct buffer *buffer, size_t length,
                    struct delivery *delivery)
{
    struct reply *reply = delivery->reply = add_reply(caller, length, 0);
    if (!reply) {
        settle(delivery, false);
        return;
    }
    reply->buffer = buffer_hold(buffer);
    reply->delivery = delivery;
    delivery->state = DELIVERY_QUEUED;
}

void delivery_withdraw(struct delivery *delivery)
{
    struct reply *reply = delivery->reply;

    assert_held(LOCK_HOST);
    if (!reply)
        return;
    settle(delivery, false);
    reply->delivery = NULL;
    if (reply->sent)
        return;
    reply->session->queued_bytes -= reply->length;
    buffer_release(reply->buffer);
    reply->buffer = NULL;
    reply->length = 0;
    reply->refused = true;
}

/* Puts as much of the reply as fits, and returns whether that was the last of it. */
static bool put_reply(struct wire *wire, struct reply *reply)
{
    uint8_t head[REPLY_HEAD_BYTES] = {0};
    struct wire over_head = wire_over(head, sizeof head);

    wire_put(&over_head, 4, reply->number);
    wire_put(&over_head, 4, reply->refused ? REPLY_REFUSED : reply->length);
    for (; reply->sent < sizeof head && wire->at < wire->end; reply->sent++)
        wire_put(wire, 1, head[reply->sent]);
    if (reply->sent < sizeof head)
        return false;

    size_t done = reply->sent - sizeof head;
    size_t length = MIN(reply->length - done, (size_t)(wire->end - wire->at));
    wire_put_bytes(wire, (reply->buffer ? reply->buffer->data : reply->copy) + done, length);
    reply->sent += length;
    if (reply->delivery)
        reply->delivery->sent_bytes += length;
    return done + length == reply->length;
}

int session_read(struct session *session, uint8_t *bytes, size_t length)
{
    uint64_t deadline = clock_now() + LINK_PULSE;

    if (length <= READ_HEAD_BYTES || length > LINK_MAX_READ)
        return -EINVAL;
    while (STAILQ_EMPTY(&session->replies) && !session->ended &&
           lock_wait_until(&session->changed, &host_lock, deadline))
        ;
    if (session->ended)
        return -ESHUTDOWN;

    struct wire wire = wire_over(bytes + READ_HEAD_BYTES, length - READ_HEAD_BYTES);
    while (!STAILQ_EMPTY(&session->replies) && put_reply(&wire, STAILQ_FIRST(&session->replies)))
        drop_first(session, true);
    size_t used = wire.at - bytes - READ_HEAD_BYTES;
    memset(wire.at, 0, wire.end - wire.at);
    session->queued_bytes -= used;

    wire = wire_over(bytes, READ_HEAD_BYTES);
    wire_put(&wire, 4, used);
    wire_put(&wire, 4, MIN(session->queued_bytes, UINT32_MAX));
    wire_put(&wire, 8, clock_uptime());
    return 0;
}
