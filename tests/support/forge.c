#include "tests/support/forge.h"

#include "fs/compression.h"

/* Turns a file that is all of a plain stripe into what the frames make of its bytes. */
static int add_frames(struct stripes *stripes, uint64_t file, struct forgery forgery)
{
    struct catalog *catalog = stripes_catalog(stripes);
    const struct frame *last = &forgery.frames[forgery.count - 1];
    uint32_t plain = frame_end(last);
    int64_t stripe;

    must(catalog_get(catalog, "SELECT stripe FROM extent WHERE inode = ?1", ARGS(file), &stripe));
    for (const struct frame *frame = forgery.frames; frame <= last; frame++)
        must(frames_insert(catalog, stripe, frame, frame->length));
    must(frames_add_live(catalog, stripe, (struct stripe_range){0, plain}, 1));
    must(stripes_add_live(stripes, stripe, plain - frame_stored_end(last)));
    must(catalog_run(catalog, "UPDATE extent SET length = ?2 WHERE inode = ?1", ARGS(file, plain)));
    must(catalog_run(catalog, "UPDATE inode SET size = ?2, mapped = ?2 WHERE id = ?1",
                     ARGS(file, plain)));
    stripes_forget(stripes, stripe);
    return 0;
}

uint64_t forge_file(struct fs *fs, struct forgery forgery)
{
    struct pool *pool = fs_pool(fs);
    uint32_t size = frame_stored_end(&forgery.frames[forgery.count - 1]);
    struct inode file;

    must(pool_checkpoint(pool));
    must(fs_make(fs, ROOT_INODE, "forged", &(struct creation){.mode = S_IFREG | 0644}, &file));
    fs_forget(fs, file.id, 1);
    must(compression_set(fs, file.id, 0));
    must(CATALOG_CHANGE(pool_catalog(pool), frames_prepare(pool_catalog(pool))));
    must(fs_write(fs, file.id, 0, size, forgery.stored, 0));
    must(pool_checkpoint(pool));
    must(catalog_begin(pool_catalog(pool)));
    must(catalog_end(pool_catalog(pool), add_frames(pool_stripes(pool), file.id, forgery)));
    return file.id;
}
