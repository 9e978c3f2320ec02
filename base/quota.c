#include "base/quota.h"

#include <assert.h>

void quota_init(struct quota *quota, size_t most)
{
    *quota = (struct quota){.most = most};
    lock_init(&quota->lock, LOCK_QUOTA);
    pthread_cond_init(&quota->changed, NULL);
}

void quota_take(struct quota *quota, size_t bytes)
{
    lock_take(&quota->lock);
    uint64_t ticket = quota->tickets++;
    while (ticket != quota->served || (quota->taken && quota->taken + bytes > quota->most))
        lock_wait(&quota->changed, &quota->lock);
    quota->served++;
    quota->taken += bytes;
    pthread_cond_broadcast(&quota->changed);
    lock_release(&quota->lock);
}

void quota_give(struct quota *quota, size_t bytes)
{
    lock_take(&quota->lock);
    assert(bytes <= quota->taken);
    quota->taken -= bytes;
    pthread_cond_broadcast(&quota->changed);
    lock_release(&quota->lock);
}
