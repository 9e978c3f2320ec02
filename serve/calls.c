#include "serve/calls.h"

#include <errno.h>
#include <stdlib.h>

#include "backend/job/format.h"
#include "backend/node/label.h"
#include "base/text.h"
#include "serve/held.h"
#include "serve/peers.h"
#include "serve/run.h"

#define MOST_CHORES 256
#define LONGEST_SURVEY (10 * SECOND)

/* A call that has to wait, and is no job. */
struct chore {
    struct job thread;
    struct caller caller;
    struct wire wire;
    uint8_t bytes[DISK_CALL_BYTES];
};

static unsigned chore_count;

/* With the lock held. */
static void end_chore(struct chore *chore)
{
    chore_count--;
    free(chore);
}

static void tell_facts(void *argument)
{
    struct chore *chore = argument;
    struct host_facts facts = {.release = MENDFS_VERSION, .memory = runs_memory()};
    uint8_t bytes[FACTS_MAX_BYTES] = {0};
    struct wire wire = wire_over(bytes, sizeof bytes);

    peers_survey(clamp(wire_get(&chore->wire, 4) * MILLISECOND, 0, LONGEST_SURVEY), &facts);
    facts_put(&wire, &facts);
    lock_take(&host_lock);
    caller_reply(chore->caller, bytes, wire.at - bytes);
    end_chore(chore);
    lock_release(&host_lock);
}

static void reserve(void *argument)
{
    struct chore *chore = argument;
    struct disk *disk = disk_at(wire_get(&chore->wire, 4));
    uint64_t offset = wire_get(&chore->wire, 8), length = wire_get(&chore->wire, 8);
    struct store *store =
        disk && length <= slot_bytes_for(LARGEST_COLUMN) ? disk_store(disk) : NULL;

    int result = store && length ? serve_reserve(store, length, offset) : -ESTALE;
    store_release(store);
    lock_take(&host_lock);
    caller_report(chore->caller, result);
    end_chore(chore);
    lock_release(&host_lock);
}

static void start_chore(struct caller caller, void (*run)(void *), struct wire *wire)
{
    size_t length = MIN((size_t)(wire->end - wire->at), DISK_CALL_BYTES);
    struct chore *chore = chore_count < MOST_CHORES ? malloc(sizeof *chore) : NULL;
    if (!chore) {
        caller_refuse(caller);
        return;
    }
    *chore = (struct chore){
        {.run = run, .argument = chore}, caller, .wire = wire_over(chore->bytes, length)};
    wire_get_bytes(wire, chore->bytes, length);
    chore_count++;
    lock_release(&host_lock);
    background_run(&chore->thread);
    lock_take(&host_lock);
}

static void answer(struct caller caller, unsigned kind, uint64_t ticket, struct wire *wire)
{
    if (kind == CALL_PING)
        caller_reply(caller, NULL, 0);
    else if (kind == CALL_FACTS)
        start_chore(caller, tell_facts, wire);
    else if (kind == CALL_RESERVE)
        start_chore(caller, reserve, wire);
    else if (kind == CALL_RUN)
        run_start(caller, ticket, wire);
    else if (kind == CALL_FETCH)
        run_fetch(caller, ticket, wire);
    else if (kind == CALL_WRITE)
        run_write(caller, ticket, wire);
    else
        caller_refuse(caller);
}

static int take_call(struct session *session, struct wire *wire)
{
    unsigned kind = wire_get(wire, 1);
    uint32_t number = wire_get(wire, 4);
    uint64_t ticket = wire_get(wire, 8);
    size_t length = wire_get(wire, 4);
    const uint8_t *bytes = wire_span(wire, length);
    struct caller caller;

    if (wire->overrun)
        return -EINVAL;
    struct wire rest = wire_over(bytes, length);
    if (kind == CALL_SUPPLY)
        run_supply(session, ticket, &rest);
    else if (kind == CALL_END)
        run_cancel(session, ticket);
    else if (session_admit(session, number, &caller))
        answer(caller, kind, ticket, &rest);
    else
        return -ESHUTDOWN;
    return 0;
}

int calls_write(struct session *session, const uint8_t *bytes, size_t length)
{
    struct wire wire = wire_over(bytes, length);
    int result = length > LINK_MAX_WRITE ? -EINVAL : 0;

    lock_take(&host_lock);
    while (result == 0 && wire.at < wire.end)
        result = take_call(session, &wire);
    lock_release(&host_lock);
    return result;
}

int calls_read(struct session *session, uint8_t *bytes, size_t length)
{
    lock_take(&host_lock);
    runs_tidy();
    int result = session_read(session, bytes, length);
    lock_release(&host_lock);
    return result;
}

struct session *calls_open(const char *name)
{
    lock_take(&host_lock);
    struct session *session = session_join(name);
    lock_release(&host_lock);
    return session;
}

void calls_close(struct session *session)
{
    lock_take(&host_lock);
    session_end(session);
    runs_tidy();
    session_leave(session);
    lock_release(&host_lock);
}
