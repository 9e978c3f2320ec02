/* An amount of memory that threads take from and give back, first come first served. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "base/lock.h"

struct quota {
    struct lock lock;
    pthread_cond_t changed;
    size_t most, taken;
    uint64_t tickets, served;
};

void quota_init(struct quota *quota, size_t most);

/* Waits until the bytes fit, or nothing else is taken. The caller must have none already. */
void quota_take(struct quota *quota, size_t bytes);
void quota_give(struct quota *quota, size_t bytes);
