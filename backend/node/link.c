#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#include "backend/node/link_internal.h"
#include "base/wire.h"

/* A read costs its whole length on the wire, so one that only waits has room for an answer. */
#define WAITING_READ 48

/* Two clocks are taken to differ in pace by less than one part in this many. */
#define DRIFT 1000

struct outgoing {
    STAILQ_ENTRY(outgoing) link;
    size_t length;
    uint8_t bytes[];
};

int link_init(struct link *link)
{
    lock_init(&link->lock, LOCK_LINK);
    STAILQ_INIT(&link->outgoing);
    link->doorbell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return link->doorbell < 0 ? -errno : 0;
}

void link_destroy(struct link *link)
{
    link_note_broken(link);
    if (link->doorbell >= 0)
        close(link->doorbell);
    lock_destroy(&link->lock);
}

static void unlist(struct link *link, struct call *call)
{
    LIST_REMOVE(call, link);
    if (link->receiver == call)
        link->receiver = NULL;
}

static void end_call(struct link *link, struct call *call, int result)
{
    unlist(link, call);
    call->result = result;
    if (call->done)
        call->done(call);
    else if (call->bell)
        sem_post(call->bell);
}

static bool queue(struct link *link, const struct message *message, uint32_t number)
{
    size_t length = message->head_length + message->body_length;
    struct outgoing *outgoing = calloc(1, sizeof *outgoing + CALL_HEAD_BYTES + length);
    if (!outgoing || CALL_HEAD_BYTES + length > LINK_MAX_WRITE) {
        free(outgoing);
        return false;
    }

    outgoing->length = CALL_HEAD_BYTES + length;
    struct wire wire = wire_over(outgoing->bytes, outgoing->length);
    wire_put(&wire, 1, message->kind);
    wire_put(&wire, 4, number);
    wire_put(&wire, 8, message->ticket);
    wire_put(&wire, 4, length);
    if (message->head_length)
        wire_put_bytes(&wire, message->head, message->head_length);
    if (message->body_length)
        wire_put_bytes(&wire, message->body, message->body_length);
    STAILQ_INSERT_TAIL(&link->outgoing, outgoing, link);
    eventfd_write(link->doorbell, 1);
    return true;
}

static void start_call(struct link *link, const struct message *message, struct call *call)
{
    if (LIST_EMPTY(&link->calls))
        link->heard = clock_running();
    call->number = ++link->last_number;
    call->result = -EINPROGRESS;
    LIST_INSERT_HEAD(&link->calls, call, link);
    if (!queue(link, message, call->number))
        end_call(link, call, -ENOENT);
}

void link_call(struct link *link, const struct message *message, struct call *call)
{
    lock_take(&link->lock);
    if (call)
        start_call(link, message, call);
    else
        queue(link, message, 0);
    lock_release(&link->lock);
}

void link_forget(struct link *link, struct call *call)
{
    lock_take(&link->lock);
    if (call->result == -EINPROGRESS) {
        unlist(link, call);
        call->result = -ECANCELED;
    }
    lock_release(&link->lock);
}

uint64_t link_host(struct link *link)
{
    lock_take(&link->lock);
    uint64_t host = link->host;
    lock_release(&link->lock);
    return host;
}

bool link_is_silent(struct link *link, uint64_t patience)
{
    lock_take(&link->lock);
    bool silent =
        !LIST_EMPTY(&link->calls) && clock_running() - link->heard > MAX(patience, 2 * LINK_PULSE);
    lock_release(&link->lock);
    return silent;
}

void bell_wait(sem_t *bell)
{
    uint64_t end = clock_now() + GLANCE;
    sem_clockwait(bell, CLOCK_MONOTONIC, &(struct timespec){end / SECOND, end % SECOND});
}

void link_note_connected(struct link *link, uint64_t host)
{
    lock_take(&link->lock);
    link->host = host;
    lock_release(&link->lock);
}

void link_note_heard(struct link *link)
{
    lock_take(&link->lock);
    link->heard = clock_running();
    lock_release(&link->lock);
}

void link_note_broken(struct link *link)
{
    lock_take(&link->lock);
    for (struct outgoing *outgoing; (outgoing = STAILQ_FIRST(&link->outgoing)); free(outgoing))
        STAILQ_REMOVE_HEAD(&link->outgoing, link);
    while (!LIST_EMPTY(&link->calls))
        end_call(link, LIST_FIRST(&link->calls), -ENOTCONN);
    link->host = link->their_time = link->our_time = 0;
    link->head_length = link->announced = 0;
    lock_release(&link->lock);
}

bool link_has_messages(struct link *link)
{
    lock_take(&link->lock);
    bool any = !STAILQ_EMPTY(&link->outgoing);
    lock_release(&link->lock);
    return any;
}

size_t link_next_write(struct link *link, uint8_t *bytes)
{
    size_t length = 0;

    lock_take(&link->lock);
    for (struct outgoing *next;
         (next = STAILQ_FIRST(&link->outgoing)) && length + next->length <= LINK_MAX_WRITE;) {
        STAILQ_REMOVE_HEAD(&link->outgoing, link);
        memcpy(bytes + length, next->bytes, next->length);
        length += next->length;
        free(next);
    }
    lock_release(&link->lock);
    return length;
}

size_t link_next_read(struct link *link)
{
    lock_take(&link->lock);
    size_t length =
        LIST_EMPTY(&link->calls) && !link->announced
            ? 0
            : MIN(READ_HEAD_BYTES + (uint64_t)link->announced + WAITING_READ, LINK_MAX_READ);
    lock_release(&link->lock);
    return length;
}

/* The least that the server's clock can show when ours shows `time`. */
static uint64_t their_time_at(const struct link *link, uint64_t time)
{
    if (!link->our_time || time < link->our_time)
        return 0;
    uint64_t since = time - link->our_time;
    return link->their_time + since - since / DRIFT;
}

static bool begin_reply(struct link *link)
{
    struct wire wire = wire_over(link->head, sizeof link->head);
    uint32_t number = wire_get(&wire, 4);

    link->reply_length = wire_get(&wire, 4);
    link->reply_arrived = 0;
    LIST_FOREACH (link->receiver, &link->calls, link)
        if (link->receiver->number == number)
            break;
    if (link->reply_length == REPLY_REFUSED) {
        link->reply_length = 0;
        if (link->receiver)
            end_call(link, link->receiver, -ENOENT);
    }
    return !link->receiver || link->reply_length <= link->receiver->room;
}

static bool take_replies(struct link *link, struct wire *wire)
{
    while (wire->at < wire->end) {
        if (link->head_length < REPLY_HEAD_BYTES) {
            link->head[link->head_length++] = wire_get(wire, 1);
            if (link->head_length < REPLY_HEAD_BYTES)
                continue;
            if (!begin_reply(link))
                return false;
        }
        size_t length =
            MIN((size_t)(wire->end - wire->at), link->reply_length - link->reply_arrived);
        const uint8_t *bytes = wire_span(wire, length);
        if (link->receiver && length)
            memcpy(link->receiver->reply + link->reply_arrived, bytes, length);
        if ((link->reply_arrived += length) < link->reply_length)
            break;
        if (link->receiver)
            end_call(link, link->receiver, (int)link->reply_length);
        link->head_length = 0;
    }
    return true;
}

bool link_deliver(struct link *link, const uint8_t *bytes, size_t length)
{
    struct wire wire = wire_over(bytes, length);
    uint32_t used = wire_get(&wire, 4), announced = wire_get(&wire, 4);
    uint64_t their_time = wire_get(&wire, 8), now = clock_uptime();

    if (wire.overrun || used > length - READ_HEAD_BYTES)
        return false;
    wire.end = wire.at + used;

    lock_take(&link->lock);
    link->announced = announced;
    link->their_time = MAX(their_time, their_time_at(link, now));
    link->our_time = now;
    bool sound = take_replies(link, &wire);
    lock_release(&link->lock);
    return sound;
}

struct disk_call {
    struct call call;
    struct store_request *request;
    uint8_t reply;
};

static int disk_result(const struct disk_call *disk_call)
{
    /* A write that went unanswered may yet land, and only failing the node is safe then. */
    if (disk_call->call.result == -ENOTCONN && disk_call->request->kind == IO_HELD)
        return -ENODEV;
    if (disk_call->reply <= DISK_DECLINED)
        return 0;
    if (disk_call->reply == DISK_FULL)
        return -ENOSPC;
    return disk_call->reply == DISK_GONE ? -ENODEV : -EIO;
}

static void disk_call_done(struct call *call)
{
    struct disk_call *disk_call = (struct disk_call *)call;
    struct store_request *request = disk_call->request;

    if (request->kind == IO_HELD)
        ((struct held_column *)request->data)->written = disk_call->reply == DISK_DONE;
    request->done(request, disk_result(disk_call));
    free(disk_call);
}

void link_submit(struct link *link, struct store *store, struct store_request *request)
{
    struct disk_call *disk_call = malloc(sizeof *disk_call);
    if (!disk_call) {
        request->done(request, 0);
        return;
    }
    *disk_call = (struct disk_call){
        {.reply = &disk_call->reply, .room = 1, .done = disk_call_done}, request, DISK_DECLINED};

    uint8_t head[DISK_CALL_BYTES] = {0};
    struct wire wire = wire_over(head, sizeof head);
    struct message message = {.kind = CALL_RESERVE, .head = head};
    wire_put(&wire, 4, store->served.disk);
    wire_put(&wire, 8, request->offset);

    lock_take(&link->lock);
    if (request->kind == IO_HELD) {
        const struct held_column *held = (struct held_column *)request->data;
        uint64_t until = store->writable_until;
        message.kind = CALL_WRITE;
        message.ticket = held->ticket;
        wire_put(&wire, 8, until == NEVER ? NEVER : their_time_at(link, until));
    } else {
        wire_put(&wire, 8, request->length);
    }
    message.head_length = sizeof head;
    if (link->host || request->kind == IO_RESERVE)
        start_call(link, &message, &disk_call->call);
    else
        disk_call_done(&disk_call->call);
    lock_release(&link->lock);
}
