#include "fs/walk.h"

#include "fs/internal.h"
#include "fs/tables/entry.h"

/* A directory whose entries have been visited up to a cookie. */
struct level {
    uint64_t id, cookie;
};

static int next_in(struct fs *fs, struct level *level, struct inode *out)
{
    struct entry entry;

    int result =
        CATALOG_LOCKED(fs->catalog, entry_next(fs->catalog, level->id, level->cookie, &entry)
                                        ?: inode_get(fs->catalog, entry.inode, out));
    if (result == 0)
        level->cookie = entry.cookie;
    return result;
}

/* Visits a directory's files up to its next directory, which is `*below`. 0 at the end. */
static int walk_level(struct fs *fs, struct level *level, file_visitor *visit, void *context,
                      uint64_t *below)
{
    for (;;) {
        struct inode inode;
        int result = next_in(fs, level, &inode);
        if (result != 0)
            return result == -ENOENT ? 0 : result;

        if (S_ISDIR(inode.mode) && inode.parent == level->id && inode.id != ROOT_INODE) {
            *below = inode.id;
            return 1;
        }
        result = S_ISREG(inode.mode) ? visit(context, level->id, inode.id) : 0;
        if (result < 0 && result != -ENOENT)
            return result;
    }
}

/* Memory grows with the depth, and not with the number of directories. */
int walk_files(struct fs *fs, uint64_t top, file_visitor *visit, void *context)
{
    ARRAY(struct level) levels = {0};
    int result = array_push(&levels, (struct level){.id = top});

    while (result == 0 && levels.count) {
        uint64_t below = 0;
        result = walk_level(fs, &levels.items[levels.count - 1], visit, context, &below);
        if (result == 0)
            levels.count--;
        else if (result > 0 && levels.count > catalog_peek(fs->catalog, COUNTER_INODES))
            result = -EUCLEAN;
        else if (result > 0)
            result = array_push(&levels, (struct level){.id = below});
    }
    free(levels.items);
    return result;
}
