/*
 * The two connections of a link, and the thread that drives them.
 *
 * One command at a time on each has a second reason: nbdkit 1.32 aborts if a client without TLS
 * goes away while two replies are on their way to it, and hosts have to outlive their peers.
 */
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>

#include "backend/node/checksum.h"
#include "backend/node/link_internal.h"
#include "backend/node/nbd.h"
#include "base/text.h"

enum {
    UP,
    DOWN,
    WAYS
};

struct way {
    struct nbd_handle *handle;
    int64_t command; /* the cookie of the one in flight, or 0 */
    size_t length;
    uint8_t *bytes;
};

struct nbd_link {
    struct link link;
    char uri[STORE_MAX_PATH];
    const char *psk_file, *user;
    uint64_t expected; /* the only host that will do, or 0 */

    struct service driver; /* which alone uses the following */
    struct way ways[WAYS];
    bool connected;
    uint64_t connect_by;

    unsigned references; /* under `shared_lock` */
    LIST_ENTRY(nbd_link) entry;
};

static LIST_HEAD(, nbd_link) shared;
static struct lock shared_lock = LOCK_INITIALIZER(LOCK_EXPORTS);

static void hang_up(struct nbd_link *link)
{
    for (struct way *way = link->ways; way < link->ways + WAYS; way++) {
        export_close(way->handle);
        free(way->bytes);
        *way = (struct way){0};
    }
    link->connected = false;
    link_note_broken(&link->link);
}

static bool dial(const struct nbd_link *link, struct way *way, const char *uri)
{
    struct nbd_handle *handle = way->handle = nbd_create();
    if (!handle || !(way->bytes = malloc(MAX(LINK_MAX_WRITE, LINK_MAX_READ))))
        return false;

    nbd_set_request_structured_replies(handle, false); /* simple ones are shorter */
    if (link->psk_file && (nbd_set_tls(handle, LIBNBD_TLS_REQUIRE) < 0 ||
                           nbd_set_tls_psk_file(handle, link->psk_file) < 0 ||
                           nbd_set_tls_username(handle, link->user) < 0))
        return false;
    return export_dial(handle, uri) == 0;
}

static bool start_connecting(struct nbd_link *link)
{
    char name[32], uri[STORE_MAX_PATH + sizeof name];

    snprintf(name, sizeof name, LINK_EXPORT "%016" PRIx64, random_id());
    uri_with_export(link->uri, name, uri, sizeof uri);
    link->connect_by = clock_running() + CONNECT_PATIENCE;
    return dial(link, &link->ways[UP], uri) && dial(link, &link->ways[DOWN], uri);
}

/* A stock server may take any name for its disk, and calls must never be written to that. */
static bool finish_connecting(struct nbd_link *link)
{
    struct nbd_handle *up = link->ways[UP].handle, *down = link->ways[DOWN].handle;

    if (nbd_aio_is_connecting(up) || nbd_aio_is_connecting(down))
        return clock_running() < link->connect_by;
    uint64_t host = export_serving(up).host;
    if (!host || host != export_serving(down).host || (link->expected && host != link->expected))
        return false;

    notice_dead_peer(nbd_aio_get_fd(up));
    notice_dead_peer(nbd_aio_get_fd(down));
    link_note_connected(&link->link, host);
    link->connected = true;
    return true;
}

/* Ends the command in flight if it is over, and starts the next. */
static bool keep_busy(struct nbd_link *link, unsigned which)
{
    struct way *way = &link->ways[which];

    int over = way->command ? nbd_aio_command_completed(way->handle, way->command) : 1;
    if (over <= 0)
        return over == 0;
    if (way->command && which == DOWN && !link_deliver(&link->link, way->bytes, way->length))
        return false;

    way->command = 0;
    if (which == UP && (way->length = link_next_write(&link->link, way->bytes)))
        way->command =
            nbd_aio_pwrite(way->handle, way->bytes, way->length, 0, NBD_NULL_COMPLETION, 0);
    if (which == DOWN && (way->length = link_next_read(&link->link)))
        way->command =
            nbd_aio_pread(way->handle, way->bytes, way->length, 0, NBD_NULL_COMPLETION, 0);
    return way->command >= 0;
}

/* False if the link is broken. */
static bool advance(struct nbd_link *link)
{
    if (!link->ways[UP].handle && !link_has_messages(&link->link))
        return true;
    if (!link->ways[UP].handle && !start_connecting(link))
        return false;
    if (!link->connected && !finish_connecting(link))
        return false;
    if (link->connected && !(keep_busy(link, DOWN) && keep_busy(link, UP)))
        return false;
    return export_is_open(link->ways[UP].handle) && export_is_open(link->ways[DOWN].handle);
}

static uint64_t drive(void *context)
{
    struct nbd_link *link = context;
    struct pollfd watched[WAYS + 1] = {[WAYS] = {.fd = link->link.doorbell, .events = POLLIN}};

    if (!advance(link))
        hang_up(link);
    for (unsigned i = 0; i < WAYS; i++)
        watched[i] = export_interest(link->ways[i].handle);

    bool connecting = link->ways[UP].handle && !link->connected;
    if (poll(watched, LENGTH(watched), connecting ? (int)(GLANCE / MILLISECOND) : -1) < 0)
        return MILLISECOND;

    if (watched[WAYS].revents)
        eventfd_read(link->link.doorbell, &(eventfd_t){0});
    if (watched[DOWN].revents & POLLIN)
        link_note_heard(&link->link);
    for (unsigned i = 0; i < WAYS; i++)
        export_notify(link->ways[i].handle, &watched[i]);
    return 0;
}

static void destroy(struct nbd_link *link)
{
    link->driver.stopping = true;
    eventfd_write(link->link.doorbell, 1);
    service_stop(&link->driver);
    hang_up(link);
    link_destroy(&link->link);
    free(link);
}

static struct nbd_link *create(const char *uri, const char *psk_file, const char *user,
                               uint64_t expected)
{
    struct nbd_link *link = malloc(sizeof *link);
    if (!link)
        return NULL;

    *link = (struct nbd_link){
        .psk_file = psk_file, .user = user, .expected = expected, .references = 1};
    text_copy(link->uri, sizeof link->uri, uri);
    if (link_init(&link->link) == 0 &&
        service_start(&link->driver, "mendfs-link", drive, link) == 0)
        return link;
    link_destroy(&link->link);
    free(link);
    return NULL;
}

struct link *link_to_peer(const char *uri, const char *psk_file, const char *user)
{
    return (struct link *)create(uri, psk_file, user, 0);
}

static struct nbd_link *share(uint64_t host, struct nbd_link *fresh)
{
    struct nbd_link *link;

    lock_take(&shared_lock);
    LIST_FOREACH (link, &shared, entry)
        if (link->expected == host)
            break;
    if (link)
        link->references++;
    else if ((link = fresh))
        LIST_INSERT_HEAD(&shared, link, entry);
    lock_release(&shared_lock);
    return link;
}

struct link *link_to_server(const struct store *store)
{
    struct nbd_link *link = share(store->served.host, NULL);
    if (link)
        return &link->link;

    struct nbd_link *fresh = create(store->path, NULL, NULL, store->served.host);
    link = share(store->served.host, fresh);
    if (fresh && fresh != link)
        destroy(fresh);
    return (struct link *)link;
}

void link_release(struct link *link)
{
    struct nbd_link *own = (struct nbd_link *)link;
    if (!own)
        return;

    lock_take(&shared_lock);
    bool last = --own->references == 0;
    if (last && own->expected)
        LIST_REMOVE(own, entry);
    lock_release(&shared_lock);
    if (last)
        destroy(own);
}
