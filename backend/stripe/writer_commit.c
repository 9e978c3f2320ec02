/* The writer's part in a commit: sealing what is due, and giving the rest to the journal. */
#include "backend/stripe/draft.h"

static size_t total_of_open(struct writer *writer, uint32_t (*measure)(const struct draft *))
{
    const struct draft *draft;
    size_t bytes = 0;

    lock_take(&writer->lock);
    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->state == DRAFT_OPEN)
            bytes += measure(draft);
    lock_release(&writer->lock);
    return bytes;
}

static uint32_t tail_of(const struct draft *draft)
{
    return draft->used - draft->journalled;
}

size_t writer_room_bytes(struct writer *writer)
{
    return total_of_open(writer, draft_room);
}

size_t writer_tail_bytes(struct writer *writer)
{
    return total_of_open(writer, tail_of);
}

static bool is_busy(const struct writer *writer)
{
    const struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->appends || draft->state == DRAFT_CLOSED || draft->state == DRAFT_SEALING)
            return true;
    return false;
}

/*
 * One that has not grown since the last checkpoint may never, and would be copied at every one. A
 * framed one grows only when a stage closes, so it may wait for one.
 */
static bool is_idle(const struct draft *draft)
{
    bool waits = draft->kind == DRAFT_FRAMED && !draft->passed_over &&
                 draft_find_open(draft->writer, draft->stripe->codec, DRAFT_STAGE);
    return draft->used == draft->carried && !waits;
}

static bool is_due(const struct draft *draft, enum sealing sealing)
{
    if (draft->state != DRAFT_OPEN)
        return draft->state == DRAFT_STUCK;
    if (sealing != SEAL_SPENT)
        return sealing == SEAL_ALL;
    return is_idle(draft) || draft_is_nearly_full(draft);
}

static void finish_sealing(struct writer *writer)
{
    drafts_start_sealing(writer);
    while (is_busy(writer))
        lock_wait(&writer->changed, &writer->lock);
}

static void seal_due(struct writer *writer, enum sealing sealing, enum draft_kind kind)
{
    struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->kind == kind && is_due(draft, sealing))
            draft->state = DRAFT_CLOSED;
    finish_sealing(writer);
}

/*
 * Compressing a stage leaves no stripe short, and much less to carry. Nothing is under way and the
 * gate is shut, so the drafts stay as they are without the lock.
 */
static void close_shrinking(struct writer *writer)
{
    struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link) {
        if (draft->state != DRAFT_OPEN || !draft->levels.count)
            continue;
        lock_release(&writer->lock);
        bool shrinks = stage_would_shrink(&(struct closed){draft->stripe, draft->used, draft});
        lock_take(&writer->lock);
        draft->state = shrinks ? DRAFT_CLOSED : DRAFT_OPEN;
    }
    finish_sealing(writer);
}

/* Stages go first, since they may add to the framed stripes. */
int writer_pause(struct writer *writer, enum sealing sealing)
{
    struct draft *draft;
    int result = 0;

    lock_take(&writer->gate);
    lock_take(&writer->lock);
    seal_due(writer, sealing, DRAFT_STAGE);
    if (sealing == SEAL_SPENT)
        close_shrinking(writer);
    seal_due(writer, sealing, DRAFT_FRAMED);

    TAILQ_FOREACH (draft, &writer->drafts, link)
        if (draft->state == DRAFT_STUCK)
            result = draft->error;
    lock_release(&writer->lock);
    return result;
}

void writer_resume(struct writer *writer)
{
    lock_release(&writer->gate);
}

int writer_tails(struct writer *writer, tail_list *out)
{
    const struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link) {
        assert(draft->state == DRAFT_OPEN && draft->appends == 0);
        struct tail tail = {draft->stripe->id, draft->journalled, draft->used - draft->journalled,
                            draft->stripe->memory->data + draft->journalled};
        if (tail.length && array_push(out, tail) < 0)
            return -ENOMEM;
    }
    return 0;
}

int writer_carry(struct writer *writer, struct carry *out)
{
    struct draft *draft;

    TAILQ_FOREACH (draft, &writer->drafts, link) {
        const struct stripe *stripe = draft->stripe;
        draft->carried = draft->used;

        /* The journal fills with the plain bytes of stages long before a framed one is full. */
        uint32_t most = draft->kind == DRAFT_FRAMED ? draft->used : stripe->codec->capacity;
        if (carry_add(out, stripe->id, stripe->memory, draft->used, most) < 0)
            return -ENOMEM;
    }
    return 0;
}

void writer_tails_recorded(struct writer *writer)
{
    struct draft *draft;

    lock_take(&writer->lock);
    TAILQ_FOREACH (draft, &writer->drafts, link)
        draft->journalled = draft->used;
    lock_release(&writer->lock);
}
