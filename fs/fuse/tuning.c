#include "fs/fuse/tuning.h"

#include <limits.h>
#include <linux/fuse.h>
#include <stddef.h>
#include <unistd.h>

/* A request is read, served and answered by one thread. */
static _Thread_local struct {
    bool initialises, offers_killpriv, drops_privileges;
} current;

void tune_connection(struct fuse_conn_info *connection)
{
    /* With either of these two, opening with O_TRUNC would keep the setuid bit. */
    connection->want &= ~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV);
    connection->want &=
        ~(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_READDIRPLUS_AUTO | FUSE_CAP_SPLICE_READ);
    connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                                               FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_CACHE_SYMLINKS);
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

static ssize_t receive(int device, void *request, size_t size, void *context)
{
    const struct fuse_in_header *header = request;
    const struct fuse_init_in *init = (const struct fuse_init_in *)(header + 1);
    ssize_t length = read(device, request, size);

    (void)context;
    if (length >= (ssize_t)sizeof *header) {
        current.initialises = header->opcode == FUSE_INIT;
        current.offers_killpriv = current.initialises && init->flags & FUSE_HANDLE_KILLPRIV_V2;
        current.drops_privileges = drops_privileges(header->opcode, header + 1);
    }
    return length;
}

/* What libfuse cannot be told to say. */
static void amend_init(struct fuse_init_out *init)
{
    if (current.offers_killpriv)
        init->flags |= FUSE_HANDLE_KILLPRIV_V2;

    /* Past this threshold, syncfs() would pass over mapped pages. */
    init->congestion_threshold = UINT16_MAX;
}

static ssize_t reply(int device, struct iovec *parts, int count, void *context)
{
    (void)context;
    if (current.initialises && count == 2 && parts[1].iov_len >= sizeof(struct fuse_init_out))
        amend_init(parts[1].iov_base);
    return writev(device, parts, count);
}

/* If it fails, the kernel goes on clearing the bits itself. */
void tune_session(struct fuse_session *session)
{
    static const struct fuse_custom_io IO = {.read = receive, .writev = reply};
    fuse_session_custom_io(session, &IO, fuse_session_fd(session));
}

bool request_drops_privileges(void)
{
    return current.drops_privileges;
}
