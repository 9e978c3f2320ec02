#include "fs/fuse/mapped.h"

#include <string.h>

#include "base/clock.h"

#define MOST_COLLECTING 32 /* well below the number of workers */

bool mapped_collect(struct mapped *mapped, fuse_ino_t inode, off_t offset, off_t length)
{
    bool collected = mapped->collecting++ < MOST_COLLECTING &&
                     fuse_lowlevel_notify_inval_inode(mapped->session, inode, offset, length) == 0;
    mapped->collecting--;
    return collected;
}

void mapped_forget_name(struct mapped *mapped, fuse_ino_t parent, const char *name)
{
    if (mapped->collecting++ < MOST_COLLECTING)
        fuse_lowlevel_notify_inval_entry(mapped->session, parent, name, strlen(name));
    mapped->collecting--;
}

void mapped_stop(struct mapped *mapped)
{
    mapped->collecting += MOST_COLLECTING;
    while (mapped->collecting > MOST_COLLECTING)
        clock_sleep(MILLISECOND);
}
