#include "serve/held.h"

#include <errno.h>

void caller_report(struct caller caller, int result)
{
    uint8_t reply = DISK_FAILED;

    if (result == 0)
        reply = DISK_DONE;
    else if (result == -ESTALE)
        reply = DISK_DECLINED;
    else if (result == -ENOSPC || result == -EDQUOT)
        reply = DISK_FULL;
    else if (result == -ENODEV)
        reply = DISK_GONE;
    caller_reply(caller, &reply, 1);
}

static void write_column(void *argument)
{
    struct held *held = argument;
    int result = claim_write(&held->claim, held->bytes, held->until);

    lock_take(&host_lock);
    caller_report(held->caller, result);
    held->state = HELD_NONE;
    sem_post(held->bell);
    lock_release(&host_lock);
}

void held_write(struct held *held, struct caller caller, uint64_t until)
{
    held->state = HELD_WRITING;
    held->caller = caller;
    held->until = until;
    held->writer = (struct job){.run = write_column, .argument = held};
    lock_release(&host_lock);
    background_run(&held->writer);
    lock_take(&host_lock);
}
