/* The nbdkit plugin that `mendfs serve` starts: each disk as an export, and one more for calls. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <errno.h>
#include <inttypes.h>
#include <nbdkit-plugin.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "codes/kernel.h"
#include "serve/calls.h"
#include "serve/disk.h"
#include "serve/peers.h"
#include "tools/plugin_signals.h"

#define LARGEST_REQUEST (32 * MIB)

static struct {
    const char *peers[HOST_MAX_PEERS];
    unsigned peer_count;
    const char *psk_file, *user;
    const char *before_name, *after_name; /* of a disk, in its URI */
    uint64_t size;
} settings = {.after_name = ""};

/* To a disk, or else to a session. */
struct connection {
    struct disk *disk;
    struct store *store;
    struct session *session;
};

static int refuse(const struct error *error)
{
    nbdkit_error("%s", error->text);
    return -1;
}

static int add_disk(const char *argument, struct error *error)
{
    char name[2 * DISK_MAX_NAME];
    size_t length = strcspn(argument, "=");

    if (!argument[length])
        return fail(error, -EINVAL, "'%s' is not NAME=DISK", argument);
    text_copy(name, MIN(sizeof name, length + 1), argument);
    return disks_add(name, argument + length + 1, error);
}

static int configure(const char *key, const char *value, struct error *error)
{
    const struct {
        const char *key, **place;
    } texts[] = {{"psk", &settings.psk_file},
                 {"user", &settings.user},
                 {"before", &settings.before_name},
                 {"after", &settings.after_name}};

    if (strcmp(key, "disk") == 0)
        return add_disk(value, error);
    if (strcmp(key, "size") == 0)
        return parse_size(value, &settings.size, error);
    if (strcmp(key, "peer") == 0) {
        if (!is_uri(value) || settings.peer_count == HOST_MAX_PEERS)
            return fail(error, -EINVAL, "the peers must be at most %d NBD URIs", HOST_MAX_PEERS);
        settings.peers[settings.peer_count++] = value;
        return 0;
    }
    for (size_t i = 0; i < LENGTH(texts); i++) {
        if (strcmp(key, texts[i].key) == 0) {
            *texts[i].place = value;
            return 0;
        }
    }
    return fail(error, -EINVAL, "unknown parameter '%s'", key);
}

static void on_load(void)
{
    buffer_tune_allocator();
    remove_socket_at_exit();
}

static int on_config(const char *key, const char *value)
{
    struct error error;
    return configure(key, value, &error) < 0 ? refuse(&error) : 0;
}

static int on_config_complete(void)
{
    const struct kernel *kernel;
    struct error error;

    if (disks_size_blank(settings.size, &error) < 0 || kernel_default(&kernel, &error) < 0)
        return refuse(&error);
    return 0;
}

static uint64_t trim_buffers(void *unused)
{
    (void)unused;
    buffer_trim();
    return 10 * SECOND;
}

static int on_after_fork(void)
{
    static struct service trimmer;

    service_start(&trimmer, "mendfs-trim", trim_buffers, NULL);
    for (unsigned i = 0; i < settings.peer_count; i++) {
        struct link *link = link_to_peer(settings.peers[i], settings.psk_file, settings.user);
        if (!link || peers_add(link) < 0)
            return refuse(&(struct error){"cannot start a thread for each peer"});
    }
    if (!settings.before_name)
        return 0;

    take_over_signals();
    for (struct disk *disk = disk_at(0); disk; disk = disk_at(disk->number + 1))
        fprintf(stderr, "serving %s (%s) as %s%s%s\n", disk->path, size_text(disk->size).text,
                settings.before_name, disk->name, settings.after_name);
    return 0;
}

static int on_list_exports(int read_only, int is_tls, struct nbdkit_exports *exports)
{
    (void)read_only, (void)is_tls;
    for (struct disk *disk = disk_at(0); disk; disk = disk_at(disk->number + 1))
        if (nbdkit_add_export(exports, disk->name, NULL) < 0)
            return -1;
    return 0;
}

/* So a node whose URI names no export stays where it is when `serve` takes over its port. */
static const char *on_default_export(int read_only, int is_tls)
{
    (void)read_only, (void)is_tls;
    return disk_at(0) && !disk_at(1) ? disk_at(0)->name : "";
}

static int attach(struct connection *connection, const char *name, struct error *error)
{
    if (strncmp(name, LINK_EXPORT, strlen(LINK_EXPORT)) == 0) {
        connection->session = calls_open(name + strlen(LINK_EXPORT));
        return connection->session ? 0 : fail(error, -EBUSY, "too many hosts are connected");
    }
    if (!(connection->disk = disk_named(name)))
        return fail(error, -ENOENT, "a client asked for a disk that is not served here");
    return disk_connect(connection->disk, &connection->store, error);
}

static void *on_open(int read_only)
{
    static atomic_uint_least64_t quiet_until;
    struct connection *connection = calloc(1, sizeof *connection);
    const char *name = nbdkit_export_name();
    struct error error = {"out of memory"};

    (void)read_only;
    if (connection && name && attach(connection, name, &error) == 0)
        return connection;
    free(connection);

    /* A mount asks for a missing disk every second. */
    if (clock_now() >= quiet_until) {
        quiet_until = clock_now() + 60 * SECOND;
        refuse(&error);
    }
    return NULL;
}

static void on_close(void *handle)
{
    struct connection *connection = handle;

    if (connection->session)
        calls_close(connection->session);
    store_release(connection->store);
    free(connection);
}

static const char *on_export_description(void *handle)
{
    const struct connection *connection = handle;

    return nbdkit_printf_intern(LINK_DESCRIPTION, LINK_PROTOCOL, own_host(),
                                connection->disk ? connection->disk->number : MAX_DISKS,
                                connection->store && connection->store->elastic);
}

static int64_t on_get_size(void *handle)
{
    const struct store *store = ((struct connection *)handle)->store;
    return store ? (int64_t)store->size : (int64_t)LINK_MAX_WRITE;
}

static int on_block_size(void *handle, uint32_t *least, uint32_t *preferred, uint32_t *most)
{
    const struct store *store = ((struct connection *)handle)->store;

    *preferred = MAX(BLOCK_BYTES, store ? store->sector_bytes : 0);
    *least = store ? *preferred : 1;
    *most = store ? LARGEST_REQUEST : LINK_MAX_WRITE;
    return 0;
}

static int is_disk(void *handle)
{
    return ((struct connection *)handle)->store != NULL;
}

static int is_rotational(void *handle)
{
    return is_disk(handle) && ((struct connection *)handle)->store->rotating;
}

/* A client takes ESHUTDOWN to mean that the disk is gone, and EINVAL for its own mistake. */
static int finish(int result)
{
    if (result == 0)
        return 0;
    if (result == -ENODEV || result == -ESHUTDOWN)
        nbdkit_set_error(ESHUTDOWN);
    else if (result == -ENOSPC || result == -EDQUOT || result == -EROFS || result == -EINVAL)
        nbdkit_set_error(-result);
    else
        nbdkit_set_error(EIO);
    return -1;
}

static int on_pread(void *handle, void *data, uint32_t length, uint64_t offset, uint32_t flags)
{
    struct connection *to = handle;

    (void)flags;
    return finish(to->session ? calls_read(to->session, data, length)
                              : serve_read(to->disk, to->store, data, length, offset));
}

static int on_pwrite(void *handle, const void *data, uint32_t length, uint64_t offset,
                     uint32_t flags)
{
    struct connection *to = handle;

    (void)flags; /* nbdkit follows a write that must be durable with a flush */
    return finish(to->session ? calls_write(to->session, data, length)
                              : serve_write(to->disk, to->store, data, length, offset));
}

static int on_flush(void *handle, uint32_t flags)
{
    struct connection *to = handle;

    (void)flags;
    return finish(to->disk ? serve_flush(to->disk, to->store) : 0);
}

static int on_trim(void *handle, uint32_t length, uint64_t offset, uint32_t flags)
{
    struct connection *to = handle;

    (void)flags;
    return finish(serve_trim(to->disk, to->store, length, offset));
}

static struct nbdkit_plugin plugin = {
    .name = "mendfs",
    .version = MENDFS_VERSION,
    .description = "Serves disks to mendfs, and runs its jobs. Start it with `mendfs serve`.",
    .load = on_load,
    .config = on_config,
    .config_complete = on_config_complete,
    .after_fork = on_after_fork,
    .list_exports = on_list_exports,
    .default_export = on_default_export,
    .open = on_open,
    .close = on_close,
    .export_description = on_export_description,
    .get_size = on_get_size,
    .block_size = on_block_size,
    .can_flush = is_disk,
    .can_multi_conn = is_disk,
    .is_rotational = is_rotational,
    .can_trim = is_disk,
    .pread = on_pread,
    .pwrite = on_pwrite,
    .flush = on_flush,
    .trim = on_trim,
};

struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
