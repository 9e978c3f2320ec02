#include "fs/defrag.h"

#include "backend/stripe/space.h"
#include "fs/internal.h"
#include "fs/tables/snapshot.h"
#include "fs/walk.h"

/* A hard disk reads 2 MiB in about two seeks' time. Any file may cross the end of a stripe. */
static const struct tolerance WELL_LAID = {.run = 2 * MIB, .breaks = 1};

struct defrag {
    struct rewrite rewrite;
    struct defrag_report *report;
};

static int defrag_file(void *context, uint64_t directory, uint64_t file)
{
    struct defrag *defrag = context;

    (void)directory;
    defrag->report->examined_files++;
    return rewrite_defragment(&defrag->rewrite, file, 0, MAX_FILE_BYTES, WELL_LAID);
}

int fs_defrag(struct fs *fs, uint64_t id, const struct progress *progress,
              struct defrag_report *report)
{
    if (id_snapshot(id))
        return -EROFS;

    struct inode inode;
    int result = fs_getattr(fs, id, &inode);
    if (result < 0)
        return result;
    if (!S_ISDIR(inode.mode) && !S_ISREG(inode.mode))
        return -EINVAL;
    if ((result = pool_admit(fs->pool, INTENT_SHRINK)) < 0)
        return result;

    /* For a directory, the total is the most that there can be. */
    uint64_t total = S_ISREG(inode.mode)
                         ? inode.mapped
                         : space_for(fs->stripes, stripes_default_codec(fs->stripes)).used;
    struct defrag defrag = {{fs, &report->rewritten, progress, .total = total}, report};

    result = S_ISREG(inode.mode) ? defrag_file(&defrag, 0, id)
                                 : walk_files(fs, id, defrag_file, &defrag);
    return result < 0 ? result : pool_drain_retired(fs->pool);
}
