/*
 * An NBD export as a store: one connection, and one thread that drives it. A flush covers only the
 * writes of its own connection, so a lost connection is the end of the store, like a pulled disk.
 * The pool opens a new store when the server is back.
 */
#include "backend/node/nbd.h"

#include <errno.h>
#include <limits.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "backend/job/digest.h"
#include "backend/node/batch.h"
#include "backend/node/checksum.h"
#include "backend/node/interface.h"
#include "backend/node/link.h"
#include "backend/node/uri.h"
#include "base/clock.h"
#include "base/lock.h"

#define INSPECT_PATIENCE (30 * SECOND)
#define SILENCE_SECONDS 60         /* until TCP gives up on a host that has vanished */
#define LARGEST_COMMAND (32 * MIB) /* that every server must take */

struct export
{
    struct store store;
    struct nbd_handle *handle; /* used by `driver` alone, while that runs */
    uint64_t largest;
    bool can_trim;
    struct service driver;
    int doorbell; /* rung for each request on the store's queue */
    atomic_bool gone;
    atomic_bool persists, persistence_changed;
    LIST_ENTRY(export) link; /* in `locked`, if `is_locked` */
    bool is_locked;
    struct link *_Atomic server; /* once it has been needed */
};

/* A request, as one or more commands. */
struct transfer {
    struct export *export;
    struct store_request *request;
    unsigned pending;
    int result;
};

/* A late write on an old connection must not land after what a new connection writes. */
static LIST_HEAD(, export) locked;
static struct lock locked_lock = LOCK_INITIALIZER(LOCK_EXPORTS);

static void settle(struct transfer *transfer, int error)
{
    struct export *export = transfer->export;

    /* A server that is shutting down answers this way until its clients have left. */
    if (error == ESHUTDOWN || error == ENOTCONN)
        export->gone = true;
    if (error && !transfer->result)
        transfer->result = export->gone ? -ENODEV : error == ENOMEM ? -EIO : -error;
    if (--transfer->pending == 0) {
        transfer->request->done(transfer->request, transfer->result);
        free(transfer);
    }
}

static int command_done(void *transfer, int *error)
{
    settle(transfer, *error);
    return 1; /* retires the command */
}

bool export_is_open(struct nbd_handle *handle)
{
    return !nbd_aio_is_dead(handle) && !nbd_aio_is_closed(handle);
}

static void start_command(struct transfer *transfer, uint64_t skip, size_t length)
{
    const struct store_request *request = transfer->request;
    struct nbd_handle *handle = transfer->export->handle;
    nbd_completion_callback done = {.callback = command_done, .user_data = transfer};
    uint64_t offset = request->offset + skip;
    int64_t cookie;

    transfer->pending++;
    if (request->kind == IO_READ)
        cookie = nbd_aio_pread(handle, request->data + skip, length, offset, done, 0);
    else if (request->kind == IO_WRITE)
        cookie = nbd_aio_pwrite(handle, request->data + skip, length, offset, done, 0);
    else if (request->kind == IO_DISCARD || request->kind == IO_TRIM)
        cookie = nbd_aio_trim(handle, length, offset, done, 0);
    else
        cookie = nbd_aio_flush(handle, done, 0);
    if (cookie < 0) {
        transfer->pending--;
        transfer->result = export_is_open(handle) ? -EIO : -ENODEV;
    }
}

static void start_request(struct export *export, struct store_request *request)
{
    struct transfer *transfer = export->gone ? NULL : malloc(sizeof *transfer);
    if (!transfer) {
        request->done(request, export->gone ? -ENODEV : -ENOMEM);
        return;
    }

    *transfer = (struct transfer){export, request, .pending = 1};
    if (request->kind == IO_FLUSH)
        start_command(transfer, 0, 0);
    else
        for (uint64_t skip = 0; skip < request->length; skip += export->largest)
            start_command(transfer, skip, MIN(export->largest, request->length - skip));
    settle(transfer, 0);
}

static struct store_request *take_request(struct store *store)
{
    lock_take(&store->lock);
    struct store_request *request = STAILQ_FIRST(&store->queue);
    if (request)
        STAILQ_REMOVE_HEAD(&store->queue, link);
    lock_release(&store->lock);
    return request;
}

/* Fails on a Unix socket, which never gives up. */
static void limit_silence(int socket, int milliseconds)
{
    setsockopt(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, &milliseconds, sizeof milliseconds);
}

struct pollfd export_interest(struct nbd_handle *handle)
{
    if (!handle || !export_is_open(handle))
        return (struct pollfd){.fd = -1};

    unsigned direction = nbd_aio_get_direction(handle);
    return (struct pollfd){.fd = nbd_aio_get_fd(handle),
                           .events = (direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
                                     (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0)};
}

void export_notify(struct nbd_handle *handle, const struct pollfd *watched)
{
    if (watched->revents & ~POLLOUT && watched->events & POLLIN)
        nbd_aio_notify_read(handle);
    else if (watched->revents)
        nbd_aio_notify_write(handle);
}

static uint64_t drive(void *context)
{
    struct export *export = context;
    struct nbd_handle *handle = export->handle;

    for (struct store_request *request; (request = take_request(&export->store));)
        start_request(export, request);

    bool connected = export_is_open(handle);
    if (connected && atomic_exchange(&export->persistence_changed, false))
        limit_silence(nbd_aio_get_fd(handle), export->persists ? INT_MAX : SILENCE_SECONDS * 1000);

    struct pollfd watched[] = {{.fd = export->doorbell, .events = POLLIN}, export_interest(handle)};
    if (!connected)
        export->gone = true;
    if (poll(watched, LENGTH(watched), -1) < 0)
        return MILLISECOND;

    if (watched[0].revents)
        eventfd_read(export->doorbell, &(eventfd_t){0});
    export_notify(handle, &watched[1]);
    return 0;
}

static struct link *find_link(struct store *store)
{
    struct export *export = (struct export *)store;
    struct link *none = NULL, *link = export->server ? NULL : link_to_server(store);

    if (link && !atomic_compare_exchange_strong(&export->server, &none, link))
        link_release(link);
    return export->server;
}

static void submit(struct store *store, struct store_request *request)
{
    struct export *export = (struct export *)store;
    enum io_kind kind = request->kind;
    bool is_call = kind == IO_HELD || (kind == IO_RESERVE && store->served.directory);

    if (is_call && store->served.host && !export->gone && find_link(store)) {
        link_submit(export->server, store, request);
        return;
    }
    if (kind == IO_TRIM && !export->can_trim) {
        request->done(request, -EOPNOTSUPP);
        return;
    }
    if (kind != IO_READ && kind != IO_WRITE && kind != IO_FLUSH && kind != IO_TRIM &&
        !(kind == IO_DISCARD && store->served.directory)) {
        request->done(request, export->gone ? -ENODEV : 0);
        return;
    }
    lock_take(&store->lock);
    STAILQ_INSERT_TAIL(&store->queue, request, link);
    eventfd_write(export->doorbell, 1);
    lock_release(&store->lock);
}

static void persist(struct store *store, bool on)
{
    struct export *export = (struct export *)store;

    if (atomic_exchange(&export->persists, on) == on)
        return;
    export->persistence_changed = true;
    eventfd_write(export->doorbell, 1);
}

/* Only within this process. Others are kept out by the heartbeat. */
static int lock(struct store *store)
{
    struct export *export = (struct export *)store, *other;
    bool busy = false;

    lock_take(&locked_lock);
    LIST_FOREACH (other, &locked, link)
        busy |= store_same(&other->store, store);
    if (!busy)
        LIST_INSERT_HEAD(&locked, export, link);
    export->is_locked = !busy;
    lock_release(&locked_lock);
    return busy ? -EBUSY : 0;
}

/* Filesystems, partition tables and RAID members all keep something near one of the ends. */
static int inspect(struct store *store, struct error *error)
{
    uint64_t length = MIN(LABEL_BYTES, store->size);
    if (digest_is_blank(store, (struct byte_range){0, length}) &&
        digest_is_blank(store, (struct byte_range){store->size - length, length}))
        return 0;

    struct buffer *ends = buffer_new(2 * LABEL_BYTES);
    if (!ends)
        return fail(error, -ENOMEM, "out of memory");

    struct batch *batch = batch_new();
    for (unsigned end = 0; end < 2; end++)
        batch_add(batch, store,
                  &(struct io){IO_READ, end * (store->size - length), length, ends,
                               ends->data + end * length, 0});
    int result = batch_finish(batch, INSPECT_PATIENCE);
    if (result < 0)
        fail(error, result, "it cannot be read: %s", strerror(-result));
    for (uint64_t i = 0; result == 0 && i < 2 * length; i++)
        if (ends->data[i])
            result = fail(error, -EEXIST, "data");
    buffer_release(ends);
    return result;
}

void export_close(struct nbd_handle *handle)
{
    if (handle && nbd_aio_is_ready(handle))
        nbd_aio_disconnect(handle, 0);
    nbd_close(handle);
}

static void close_export(struct store *store)
{
    struct export *export = (struct export *)store;

    export->driver.stopping = true;
    eventfd_write(export->doorbell, 1);
    service_stop(&export->driver);
    export_close(export->handle);
    link_release(export->server);
    if (export->doorbell >= 0)
        close(export->doorbell);

    lock_take(&locked_lock);
    if (export->is_locked)
        LIST_REMOVE(export, link);
    lock_release(&locked_lock);
    free(export);
}

static const struct store_ops EXPORT_OPS = {
    .submit = submit,
    .lock = lock,
    .inspect = inspect,
    .persist = persist,
    .link = find_link,
    .close = close_export,
};

/* A server that dislikes a key just hangs up, and GnuTLS reports no more than that. */
static const char *advice_on(const char *complaint)
{
    if (strstr(complaint, "gnutls_handshake"))
        return ". The server may have refused the key: the URI must end in ?tls-psk-file=FILE with "
               "the server's key, or in ?tls-certificates=DIRECTORY";
    if (strstr(complaint, "requires TLS"))
        return ". Use nbds://USER@HOST/EXPORT?tls-psk-file=FILE";
    return "";
}

static int fail_to_connect(struct error *error)
{
    /* libnbd's messages start with the name of its function. */
    const char *text = nbd_get_error(), *colon = text ? strstr(text, ": ") : NULL;
    const char *complaint = colon ? colon + 2 : "the server hung up";
    return fail(error, -ENOTCONN, "no NBD connection: %s%s", complaint, advice_on(complaint));
}

int export_dial(struct nbd_handle *handle, const char *uri)
{
    /* The URI may name keys, and what is read is verified. */
    nbd_set_uri_allow_local_file(handle, true);
    nbd_set_pread_initialize(handle, false);
    nbd_set_full_info(handle, true);
    return nbd_aio_connect_uri(handle, uri);
}

/* Whatever else a later protocol changes, its description starts with its number. */
struct serving export_serving(struct nbd_handle *handle)
{
    char *text = nbd_get_export_description(handle), *rest = NULL;
    struct serving serving = {0};

    if (text && strncmp(text, LINK_GREETING, strlen(LINK_GREETING)) == 0)
        serving.protocol = strtoul(text + strlen(LINK_GREETING), &rest, 10);
    if (rest && serving.protocol == LINK_PROTOCOL) {
        serving.host = strtoull(rest, &rest, 16);
        serving.disk = strtoul(rest, &rest, 10);
        serving.directory = strtoul(rest, NULL, 10) == 1;
    }
    free(text);
    return serving;
}

static int connect_to(struct nbd_handle *handle, const char *uri, struct error *error)
{
    uint64_t deadline = clock_running() + CONNECT_PATIENCE;

    if (export_dial(handle, uri) < 0)
        return fail_to_connect(error);
    while (nbd_aio_is_connecting(handle)) {
        int result = nbd_poll(handle, GLANCE / MILLISECOND);
        if (result < 0)
            return fail_to_connect(error);
        if (result == 0 && clock_running() > deadline)
            return fail(error, -ETIMEDOUT, "it does not answer");
    }
    return nbd_aio_is_ready(handle) ? 0 : fail_to_connect(error);
}

static int check_abilities(struct nbd_handle *handle, enum store_mode mode, struct error *error)
{
    if (nbd_get_block_size(handle, LIBNBD_SIZE_MINIMUM) > BLOCK_BYTES)
        return fail(error, -ENOTSUP,
                    "the server's blocks are larger than 4 KiB, the most that mendfs can write "
                    "safely; export a disk with smaller sectors");
    if (mode != STORE_READ && nbd_is_read_only(handle) != 0)
        return fail(error, -EROFS, "the export is read-only");
    if (mode != STORE_READ && nbd_can_flush(handle) != 1)
        return fail(error, -ENOTSUP, "the server cannot flush, so nothing written to it is safe");
    return 0;
}

/* These fail on a Unix socket, which needs none of them. */
void notice_dead_peer(int socket)
{
    setsockopt(socket, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPIDLE, &(int){10}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPINTVL, &(int){5}, sizeof(int));
    limit_silence(socket, SILENCE_SECONDS * 1000);
}

static int describe(struct export *export, struct error *error)
{
    struct store *store = &export->store;
    struct sockaddr_storage address = {0};
    struct ucred server = {0};
    int socket = nbd_aio_get_fd(export->handle);

    int64_t size = nbd_get_size(export->handle);
    int64_t largest = nbd_get_block_size(export->handle, LIBNBD_SIZE_MAXIMUM);
    char *name = nbd_get_export_name(export->handle);
    if (size < 0 || !name) {
        free(name);
        return fail_to_connect(error);
    }
    getpeername(socket, (struct sockaddr *)&address, &(socklen_t){sizeof address});
    getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &server, &(socklen_t){sizeof server});
    store->identity[0] = checksum(&address, sizeof address, 0);
    store->identity[1] = checksum(name, strlen(name), 0);
    store->identity[2] = server.pid;
    free(name);

    export->largest = largest > 0 ? MIN((uint64_t)largest, LARGEST_COMMAND) : LARGEST_COMMAND;
    export->can_trim = nbd_can_trim(export->handle) == 1;
    store->size = round_down(size, BLOCK_BYTES);
    store->rotating = nbd_is_rotational(export->handle) == 1;
    store->shared = true;
    store->link_rate = interface_rate(socket);
    store->served = export_serving(export->handle);
    uri_host(store->path, store->domain, sizeof store->domain);
    notice_dead_peer(socket);
    return 0;
}

int nbd_open(const char *path, enum store_mode mode, struct store **out, struct error *error)
{
    struct export *export = calloc(1, sizeof *export);
    if (!export)
        return fail(error, -ENOMEM, "out of memory");
    store_init(&export->store, &EXPORT_OPS, path);
    export->handle = nbd_create();
    export->doorbell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);

    int result = export->handle && export->doorbell >= 0 ? connect_to(export->handle, path, error)
                                                         : fail(error, -errno, "%m");
    if (result == 0)
        result = check_abilities(export->handle, mode, error);
    if (result == 0)
        result = describe(export, error);
    if (result == 0 && (result = service_start(&export->driver, "mendfs-nbd", drive, export)) < 0)
        fail(error, result, "cannot start a thread: %s", strerror(-result));
    if (result < 0) {
        store_release(&export->store);
        return result;
    }
    *out = &export->store;
    return 0;
}
