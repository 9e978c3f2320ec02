/* Admission: what every change to the catalog waits for, or is refused by. */
#include "backend/pool/internal.h"
#include "backend/pool/redundancy.h"
#include "backend/stripe/space.h"

#define GROWTH_MARGIN 64 /* pages that a user's change must find room for */
#define SHRINK_MARGIN 16

static int make_room(struct pool *pool, enum intent intent)
{
    uint32_t margin = intent == INTENT_GROW ? GROWTH_MARGIN : SHRINK_MARGIN;
    if (pages_have_room(pool->pages, margin))
        return 0;

    struct space space = space_for(&pool->stripes, stripes_default_codec(&pool->stripes));
    if (intent == INTENT_GROW && (space.available == 0 || space.free_stripes <= space.floor))
        return -ENOSPC;

    pthread_mutex_lock(&pool->commit_lock);
    int result = pages_make_room(pool->pages, margin, intent == INTENT_GROW);
    pthread_mutex_unlock(&pool->commit_lock);
    return intent == INTENT_GROW ? result : 0;
}

int pool_admit(struct pool *pool, enum intent intent)
{
    if (!pool->roster.writable)
        return -EROFS;
    if (pool_is_suspended(pool))
        return -EIO;

    int result = make_room(pool, intent);
    if (result == 0 && pages_held_bytes(pool->pages) > CHECKPOINT_BYTES)
        result = pool_commit(pool);
    return result;
}
