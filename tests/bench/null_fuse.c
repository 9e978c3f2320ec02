/*
 * A FUSE daemon that does nothing, on mendfs's own request loop: the most that FUSE allows. It
 * remembers names and attributes in memory, throws writes away, and reads zeros.
 */
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <search.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "fs/fuse/loop.h"
#include "fs/fuse/trail.h"
#include "fs/fuse/tuning.h"

#define MOST_FILES (1 << 20)
#define FOREVER 86400.0

static struct file {
    struct stat status;
    char *key; /* "parent/name" */
    fuse_ino_t first_child, next;
} files[MOST_FILES] = {[1] = {.status = {.st_ino = 1, .st_mode = S_IFDIR | 0755, .st_nlink = 1}}};

static fuse_ino_t count = 2;
static struct trail *trail;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static struct fuse_entry_param entry_of(fuse_ino_t id)
{
    return (struct fuse_entry_param){id, 0, files[id].status, FOREVER, FOREVER};
}

/* With a mode, makes the file. 0 if there is none. */
static fuse_ino_t find(fuse_ino_t parent, const char *name, mode_t mode)
{
    char key[300];
    snprintf(key, sizeof key, "%ju/%s", (uintmax_t)parent, name);

    pthread_mutex_lock(&lock);
    ENTRY *found = hsearch((ENTRY){key, NULL}, FIND);
    if (mode && count < MOST_FILES) {
        struct file *file = &files[count];
        *file = (struct file){{.st_ino = count, .st_mode = mode, .st_nlink = 1},
                              strdup(key),
                              0,
                              files[parent].first_child};
        files[parent].first_child = count++;
        if ((found = hsearch((ENTRY){file->key, file}, ENTER)))
            found->data = file;
    }
    const struct file *file = found ? found->data : files;
    pthread_mutex_unlock(&lock);
    return file->status.st_nlink ? file->status.st_ino : 0;
}

static void reply_entry(fuse_req_t request, fuse_ino_t id)
{
    struct fuse_entry_param entry = entry_of(id);
    fuse_reply_entry(request, &entry);
}

static void on_init(void *context, struct fuse_conn_info *connection)
{
    (void)context;
    tune_connection(connection, false);
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    reply_entry(request, find(parent, name, 0));
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
    reply_entry(request, find(parent, name, S_IFDIR | mode));
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    struct fuse_entry_param entry = entry_of(find(parent, name, mode));
    file->keep_cache = true;
    fuse_reply_create(request, &entry, file);
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id, (void)file;
    fuse_reply_err(request, ENOSYS);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    files[find(parent, name, 0)].status.st_nlink = 0;
    fuse_reply_err(request, 0);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)file;
    fuse_reply_attr(request, &files[id].status, FOREVER);
}

static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int valid,
                       struct fuse_file_info *file)
{
    if (valid & FUSE_SET_ATTR_SIZE)
        files[id].status.st_size = wanted->st_size;
    on_getattr(request, id, file);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
    (void)id, (void)name, (void)size;
    fuse_reply_err(request, ENODATA);
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    static char zeros[4 * MIB];
    (void)file;
    fuse_reply_buf(request, zeros, MIN(size, excess(files[id].status.st_size, offset)));
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t size,
                     off_t offset, struct fuse_file_info *file)
{
    (void)bytes, (void)file;
    files[id].status.st_size = MAX(files[id].status.st_size, offset + (off_t)size);
    trail_note_write(trail, id, offset, size);
    fuse_reply_write(request, size);
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *file)
{
    (void)id, (void)data_only, (void)file;
    fuse_reply_err(request, 0);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t after,
                           struct fuse_file_info *file)
{
    char page[4096];
    size_t used = 0;

    (void)file;
    size = MIN(size, sizeof page);
    for (id = after ? files[after].next : files[id].first_child; id; id = files[id].next) {
        struct fuse_entry_param entry = entry_of(id);
        if (!entry.attr.st_nlink)
            continue;
        size_t needed = fuse_add_direntry_plus(request, page + used, size - used,
                                               strchr(files[id].key, '/') + 1, &entry, (off_t)id);
        if (needed > size - used)
            break;
        used += needed;
    }
    fuse_reply_buf(request, page, used);
}

int main(int argc, char **argv)
{
    static const struct fuse_lowlevel_ops OPERATIONS = {.init = on_init,
                                                        .lookup = on_lookup,
                                                        .mkdir = on_mkdir,
                                                        .create = on_create,
                                                        .open = on_open,
                                                        .unlink = on_unlink,
                                                        .rmdir = on_unlink,
                                                        .getattr = on_getattr,
                                                        .setattr = on_setattr,
                                                        .getxattr = on_getxattr,
                                                        .read = on_read,
                                                        .write = on_write,
                                                        .fsync = on_fsync,
                                                        .readdirplus = on_readdirplus};
    char *words[] = {argv[0], "-o", "default_permissions,noatime"};
    struct fuse_args arguments = FUSE_ARGS_INIT(LENGTH(words), words);
    struct fuse_session *session =
        fuse_session_new(&arguments, &OPERATIONS, sizeof OPERATIONS, NULL);
    struct loop *loop;

    if (argc != 2 || !hcreate(2 * (size_t)MOST_FILES) || !session ||
        fuse_session_mount(session, argv[1]) != 0)
        return 1;
    tune_session(session);
    trail = trail_start(session);
    if (loop_start(session, &loop) < 0)
        return 1;
    poll(&(struct pollfd){.fd = loop_end_signal(loop), .events = POLLIN}, 1, -1);
    trail_stop(trail);
    loop_stop(loop);
    return 0;
}
