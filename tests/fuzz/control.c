/*
 * Control messages: lines of JSON, sent over a socket pair to a pool in memory. A message may name
 * any path, so nodes are opened only through the rack, and paths are compared only as text.
 */
#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/path.h"
#include "fs/control/admin.h"
#include "fs/control/channel.h"
#include "tests/fuzz/specimen.h"

#define MOST_MESSAGES 4
#define MOST_BYTES 4096

bool __wrap_path_is_same(const char *a, const char *b);
bool __wrap_path_is_within(const char *inner, const char *outer);

bool __wrap_path_is_same(const char *a, const char *b)
{
    return strcmp(a, b) == 0;
}

bool __wrap_path_is_within(const char *inner, const char *outer)
{
    return path_has_prefix(inner, outer);
}

/* It is /rack1, with the pool in bays 0 to 2 and blank disks in 3 and 4. */
static struct fs *open_pool(struct rack **rack)
{
    struct fs_options options = rig_options();

    *rack = rack_copy(specimen_get()->rack);
    struct fs *fs = rig_open(*rack, &options);
    disk_insert(*rack, SPECIMEN_DISKS, SMALL_DISK);
    disk_insert(*rack, SPECIMEN_DISKS + 1, SMALL_DISK);
    return fs;
}

static void answer(const struct admin *admin, const json_t *request)
{
    json_t *reply = admin_run(admin, request, NULL);

    expect(json_is_object(reply) && json_dumpb(reply, NULL, 0, 0) > 0, "there is no reply");
    json_decref(reply);
}

/* No command may harm a file. */
static void check_file(struct fs *fs)
{
    struct inode inode;
    uint8_t bytes[9000];

    must(fs_lookup(fs, ROOT_INODE, "sealed", &inode));
    must(fs_lookup(fs, inode.id, "file", &inode));
    expect(fs_read(fs, inode.id, 0, sizeof bytes, bytes, 0) == sizeof bytes && bytes[0] == 's' &&
               memcmp(bytes, bytes + 1, sizeof bytes - 1) == 0,
           "a file has changed");
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct admin admin = {.mountpoint = size % 2 ? "/mountpoint" : NULL};
    struct rack *rack = NULL;
    int ends[2], result = 0;

    size = MIN(size, 2 * MOST_BYTES);
    expect(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 &&
               write(ends[0], data, size) == (ssize_t)size,
           "cannot send: %m");
    close(ends[0]);
    for (unsigned i = 0; i < MOST_MESSAGES && result != -EPIPE; i++) {
        json_t *request;
        if ((result = channel_receive(ends[1], MOST_BYTES, &request)) < 0)
            continue;
        if (!admin.fs)
            admin.fs = open_pool(&rack);
        answer(&admin, request);
        json_decref(request);
    }
    close(ends[1]);

    if (admin.fs) {
        check_file(admin.fs);
        must(fs_close(admin.fs));
        rack_free(rack);
    }
    return 0;
}
