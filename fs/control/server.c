#include "fs/control/server.h"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "backend/pool/stall.h"
#include "base/lock.h"
#include "base/text.h"
#include "fs/control/channel.h"
#include "fs/control/json.h"

#define MOST_CLIENTS 64
#define CLIENT_PATIENCE_SECONDS 5
#define UNMOUNT_INTERVAL (5 * MILLISECOND)
#define PROGRESS_INTERVAL (100 * MILLISECOND)

struct client {
    struct server *server; /* NULL while unused */
    int socket;
    bool awaiting;
    uint64_t last_progress;
    struct job job;
};

struct server {
    struct admin admin;
    struct kernel_side kernel;
    int listener;
    pthread_t thread;
    atomic_bool stopping;

    struct lock lock;
    pthread_cond_t finished;
    unsigned running;
    struct client clients[MOST_CLIENTS];
};

/* Takes over the message. */
static int send_new(int socket, json_t *message)
{
    int result = channel_send(socket, message);
    json_decref(message);
    return result;
}

static void send_error(int socket, const char *text)
{
    send_new(socket, json_pack("{so}", "error", json_bytes(text)));
}

static bool has_hung_up(int socket)
{
    char byte;
    return recv(socket, &byte, 1, MSG_DONTWAIT | MSG_PEEK) == 0;
}

/* Work that only this client wanted stops when the client goes. */
static bool report_progress(void *context, uint64_t done, uint64_t total)
{
    struct client *client = context;
    uint64_t now = clock_now();

    if (client->server->stopping)
        return false;
    if (now < client->last_progress + PROGRESS_INTERVAL)
        return true;
    client->last_progress = now;
    return send_new(client->socket, json_pack("{s{sI sI}}", "progress", "done", (json_int_t)done,
                                              "total", (json_int_t)total)) == 0;
}

/* The client's output may go to a pager, so it has all the time that it wants to read a part. */
static bool await_room(const struct client *client)
{
    struct pollfd socket = {.fd = client->socket, .events = POLLOUT};

    while (!client->server->stopping)
        if (poll(&socket, 1, PROGRESS_INTERVAL / MILLISECOND) > 0)
            return true;
    return false;
}

static bool forward_part(void *context, json_t *part)
{
    const struct client *client = context;

    return send_new(client->socket, json_pack("{sO}", "part", part)) == 0 && await_room(client);
}

/* A sync also answers for the pages that were lost before it. */
static int collect_for_sync(const struct kernel_side *kernel)
{
    kernel->collect(kernel->context);
    return kernel->take_page_error(kernel->context);
}

static json_t *remount(const struct kernel_side *kernel, const json_t *request)
{
    const json_t *given = json_object_get(request, "options");
    size_t size = json_string_length(given) + 1;
    char *options = malloc(size);
    struct error error = {""};

    int result =
        options && json_to_bytes(given, options, size)
            ? kernel->remount(kernel->context, options, json_flag(request, "dry_run"), &error)
            : fail(&error, -EINVAL, "the mount options cannot be read");
    free(options);
    if (result < 0)
        return json_pack("{so}", "error", json_bytes(error.text));
    return json_pack("{s{so}}", "result", "warning", json_bytes(error.text));
}

static json_t *answer(struct client *client, const json_t *request)
{
    const struct kernel_side *kernel = &client->server->kernel;
    struct admin admin = client->server->admin;
    const char *command = json_word(request, "command");

    if (strcmp(command, "mounted") == 0)
        return json_pack("{sb}", "result", kernel->is_mounted(kernel->context));
    if (strcmp(command, "remount") == 0)
        return remount(kernel, request);

    int collected = strcmp(command, "sync") == 0 ? collect_for_sync(kernel) : 0;
    admin.outlet = (struct outlet){forward_part, client};
    json_t *reply = admin_run(&admin, request, &(struct progress){report_progress, client});
    if (collected < 0 && !json_object_get(reply, "error"))
        json_object_set_new(
            reply, "error",
            json_sprintf("some mapped pages could not be written: %s", strerror(-collected)));
    return reply;
}

/*
 * Programs that wait in a stall keep the mount busy and cannot be killed. So for as long as the
 * client is unmounting, no stall is waited out, and it is told to go ahead once there is none.
 */
static void attend_unmounting(struct client *client)
{
    const struct server *server = client->server;
    struct pool *pool = fs_pool(server->admin.fs);

    pool_forbid_stalls(pool);
    while (pool_is_stalled(pool) && !server->stopping && !has_hung_up(client->socket))
        clock_sleep(UNMOUNT_INTERVAL);
    int result = send_new(client->socket, json_object());
    while (result == 0 && !server->stopping && !has_hung_up(client->socket))
        clock_sleep(UNMOUNT_INTERVAL);
    pool_allow_stalls(pool);
}

static void serve(void *argument)
{
    struct client *client = argument;
    struct server *server = client->server;
    json_t *request;

    int result = channel_receive(client->socket, MAX_REQUEST_BYTES, &request);
    bool awaits = strcmp(json_word(request, "command"), "await") == 0;
    if (result < 0)
        send_error(client->socket, "the request is malformed or too large");
    else if (awaits)
        attend_unmounting(client);
    else
        send_new(client->socket, answer(client, request));
    json_decref(request);

    lock_take(&server->lock);
    client->awaiting = awaits;
    if (!awaits) {
        close(client->socket);
        client->server = NULL;
    }
    server->running--;
    pthread_cond_broadcast(&server->finished);
    lock_release(&server->lock);
}

static struct client *admit_client(struct server *server, int socket)
{
    struct client *vacant = NULL;

    lock_take(&server->lock);
    for (struct client *client = server->clients; client < server->clients + MOST_CLIENTS;
         client++) {
        if (client->server && client->awaiting && has_hung_up(client->socket)) {
            close(client->socket);
            client->server = NULL;
        }
        if (!client->server)
            vacant = client;
    }
    if (vacant) {
        *vacant = (struct client){server, socket, false, clock_now(), {serve, vacant, NULL}};
        server->running++;
    }
    lock_release(&server->lock);
    return vacant;
}

static void admit(struct server *server, int socket)
{
    struct timeval patience = {.tv_sec = CLIENT_PATIENCE_SECONDS};
    bool trusted = channel_is_trusted(socket, geteuid());

    setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    struct client *client = trusted ? admit_client(server, socket) : NULL;
    if (client) {
        background_run(&client->job);
        return;
    }
    send_error(socket, trusted ? "too many commands are running on this pool"
                               : "permission denied: only root and the user who mounted the pool "
                                 "may control it");
    close(socket);
}

static void *listen_for_clients(void *argument)
{
    struct server *server = argument;

    pthread_setname_np(pthread_self(), "mendfs-control");
    while (!server->stopping) {
        int socket = accept4(server->listener, NULL, NULL, SOCK_CLOEXEC);
        if (socket >= 0)
            admit(server, socket);
        else if (!server->stopping)
            clock_sleep(10 * MILLISECOND);
    }
    return NULL;
}

int server_start(const struct admin *admin, const struct kernel_side *kernel, struct server **out)
{
    struct server *server = calloc(1, sizeof *server);
    if (!server)
        return -ENOMEM;

    server->admin = *admin;
    server->kernel = *kernel;
    server->admin.kernel = &server->kernel;
    lock_init(&server->lock, LOCK_SERVER);
    pthread_cond_init(&server->finished, NULL);
    server->listener = channel_listen(
        uuid_text(roster_pool_label(pool_roster(fs_pool(admin->fs)))->pool).text, kernel->device);

    int result = MIN(server->listener, 0);
    if (result == 0 &&
        (result = -pthread_create(&server->thread, NULL, listen_for_clients, server)) < 0)
        close(server->listener);
    if (result < 0)
        free(server);
    else
        *out = server;
    return result;
}

void server_stop(struct server *server)
{
    if (!server)
        return;
    server->stopping = true;
    shutdown(server->listener, SHUT_RDWR);
    pthread_join(server->thread, NULL);
    close(server->listener);

    lock_take(&server->lock);
    while (server->running)
        lock_wait(&server->finished, &server->lock);
    lock_release(&server->lock);
}

void server_free(struct server *server, const char *error)
{
    for (size_t i = 0; server && i < MOST_CLIENTS; i++) {
        const struct client *client = &server->clients[i];
        if (!client->server)
            continue;
        if (error)
            send_error(client->socket, error);
        else
            send_new(client->socket, json_object());
        close(client->socket);
    }
    free(server);
}
