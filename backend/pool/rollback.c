#include "backend/pool/rollback.h"

#include "backend/pool/internal.h"

/* The generation from which the node may lack what it was sent, or 0. */
static uint64_t lost_since(const struct member *member, const struct labels *labels)
{
    uint64_t has = labels->newest.buffer ? labels->newest.generation : 1;
    return has < member->seen ? has : 0;
}

bool rollback_note(struct roster *roster, unsigned index, const struct labels *labels)
{
    struct member member = roster_member(roster, index);
    uint64_t since = lost_since(&member, labels);
    if (!since)
        return member.rolled_back != 0;

    roster_note_rollback(roster, index, since);
    roster_announce(roster, "node-rolled-back", true, (int)member.id,
                    "node %u (%s) is an old copy of itself; what it lacks will be rebuilt",
                    member.id, member.path);
    return true;
}

/* A pool that cannot commit keeps the marks in memory: this node may be what it is waiting for. */
static int mark_and_commit(struct pool *pool, unsigned index, uint64_t since, uint64_t until)
{
    int64_t slot = 0;
    int result;

    while ((result = stripes_distrust(pool->stripes, index, since, until, &slot)) > 0) {
        if (pool->rejoiner.stopping)
            return -EINTR;
        pool_admit(pool, INTENT_SHRINK);
    }
    return result;
}

int rollback_mark_returning(struct pool *pool, unsigned index, const struct labels *labels)
{
    struct member member = roster_member(pool->roster, index);
    uint64_t since = lost_since(&member, labels);

    return since ? mark_and_commit(pool, index, since, UINT64_MAX) : 0;
}

int rollback_begin_marking(struct pool *pool)
{
    size_t most = pages_held_bytes(pool->pages) + CHECKPOINT_BYTES;

    for (unsigned i = 0; i < roster_count(pool->roster); i++) {
        uint64_t since = roster_member(pool->roster, i).rolled_back;
        int64_t slot = 0;
        int result = since != 0;

        while (result > 0 &&
               (!roster_is_writable(pool->roster) || pages_held_bytes(pool->pages) < most))
            result = stripes_distrust(pool->stripes, i, since, UINT64_MAX, &slot);
        if (result < 0)
            return result;
        if (result > 0)
            pool->owes_marks = true;
    }
    return 0;
}

int rollback_finish_marking(struct pool *pool)
{
    /* What this mount has sealed is on the nodes. */
    uint64_t mounted = pages_generation(pool->pages) >> 32 << 32;

    for (unsigned i = 0; pool->owes_marks && i < roster_count(pool->roster); i++) {
        uint64_t since = roster_member(pool->roster, i).rolled_back;
        int result = since ? mark_and_commit(pool, i, since, mounted) : 0;
        if (result < 0)
            return result;
    }
    return atomic_exchange(&pool->owes_marks, false) ? pool_checkpoint(pool) : 0;
}
