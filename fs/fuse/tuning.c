#include "fs/fuse/tuning.h"

#include <limits.h>
#include <linux/fuse.h>
#include <stdatomic.h>
#include <stddef.h>
#include <unistd.h>

/* FUSE_DIRECT_IO_ALLOW_MMAP, in `flags2`. Headers before Linux 6.6 lack it. */
#define MAPS_UNCACHED (UINT32_C(1) << 4)

#define MINOR_OF_LINUX_5_14 34

/* Set by the init request, which comes before all others. */
static struct {
    atomic_bool guards_flags, maps_uncached;
} kernel;

/* A request is read, served and answered by one thread. */
static _Thread_local struct {
    bool offers_killpriv, drops_privileges;
    uint32_t opcode; /* as the kernel sent it */
} current;

void tune_connection(struct fuse_conn_info *connection, bool strict_atime)
{
    /* With either of these two, opening with O_TRUNC would keep the setuid bit. */
    connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV);
    connection->want &=
        ~(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_READDIRPLUS_AUTO | FUSE_CAP_SPLICE_READ);
    connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                                               FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_CACHE_SYMLINKS);
    if (strict_atime)
        connection->want &= ~FUSE_CAP_CACHE_SYMLINKS;
    connection->max_background = MOST_BACKGROUND;
    connection->max_readahead = UINT_MAX;
}

/* fallocate() and copy_file_range() have no flag: a request to change nothing comes before them. */
static bool drops_privileges(uint32_t opcode, const void *body)
{
    const struct fuse_setattr_in *change = body;
    const struct fuse_write_in *write = body;

    if (opcode == FUSE_SETATTR)
        return change->valid & FATTR_KILL_SUIDGID || !(change->valid & ~FATTR_FH);
    return opcode == FUSE_WRITE && write->write_flags & FUSE_WRITE_KILL_SUIDGID;
}

static void note_init(const struct fuse_init_in *init)
{
    current.offers_killpriv = init->flags & FUSE_HANDLE_KILLPRIV_V2;
    kernel.guards_flags = init->minor >= MINOR_OF_LINUX_5_14;
    kernel.maps_uncached = init->flags & FUSE_INIT_EXT && init->flags2 & MAPS_UNCACHED;
}

static ssize_t receive(int device, void *request, size_t size, void *context)
{
    struct fuse_in_header *header = request;
    ssize_t length = read(device, request, size);

    (void)context;
    if (length < (ssize_t)sizeof *header)
        return length;

    current.opcode = header->opcode;
    current.drops_privileges = drops_privileges(header->opcode, header + 1);
    if (header->opcode == FUSE_INIT)
        note_init((const struct fuse_init_in *)(header + 1));
    else if (header->opcode == DISGUISED_TMPFILE)
        header->opcode = FUSE_CREATE;
    else if (header->opcode == DISGUISED_STATX)
        header->opcode = FUSE_GETATTR;
    return length;
}

/* What libfuse cannot be told to say. */
static void amend_init(struct fuse_init_out *init)
{
    if (current.offers_killpriv)
        init->flags |= FUSE_HANDLE_KILLPRIV_V2;
    if (kernel.maps_uncached) {
        init->flags |= FUSE_INIT_EXT;
        init->flags2 |= MAPS_UNCACHED;
    }

    /* Past this threshold, syncfs() would pass over mapped pages. */
    init->congestion_threshold = UINT16_MAX;
}

static ssize_t reply(int device, struct iovec *parts, int count, void *context)
{
    (void)context;
    if (current.opcode == FUSE_INIT && count == 2 &&
        parts[1].iov_len >= sizeof(struct fuse_init_out))
        amend_init(parts[1].iov_base);
    return writev(device, parts, count);
}

/* If it fails, the kernel goes on clearing the bits itself. */
void tune_session(struct fuse_session *session)
{
    static const struct fuse_custom_io IO = {.read = receive, .writev = reply};
    fuse_session_custom_io(session, &IO, fuse_session_fd(session));
}

bool kernel_guards_flags(void)
{
    return kernel.guards_flags;
}

bool kernel_maps_uncached_files(void)
{
    return kernel.maps_uncached;
}

bool request_is(enum disguise opcode)
{
    return current.opcode == opcode;
}

bool request_drops_privileges(void)
{
    return current.drops_privileges;
}
