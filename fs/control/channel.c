#include "fs/control/channel.h"

#include <dirent.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/sysmacros.h>
#include <sys/un.h>
#include <unistd.h>

#include "backend/node/checksum.h"
#include "base/array.h"
#include "base/secret.h"

#define UUID_TEXT_BYTES 36
#define PREFIX "mendfs/"
#define LISTENING " 00010000 " /* the flags of a listener; its connections have its name too */

static socklen_t make_address(const char *name, struct sockaddr_un *out)
{
    *out = (struct sockaddr_un){.sun_family = AF_UNIX};
    snprintf(out->sun_path + 1, sizeof out->sun_path - 1, "%s", name);
    return offsetof(struct sockaddr_un, sun_path) + 1 + strlen(out->sun_path + 1);
}

int channel_listen(const char *pool, dev_t device)
{
    struct sockaddr_un address;
    char name[sizeof address.sun_path];

    snprintf(name, sizeof name, PREFIX "%s/%u:%u/%016jx", pool, major(device), minor(device),
             (uintmax_t)random_id());
    socklen_t length = make_address(name, &address);
    int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (listener < 0)
        return -errno;
    if (bind(listener, (struct sockaddr *)&address, length) == 0 && listen(listener, 64) == 0)
        return listener;

    int result = -errno;
    close(listener);
    return result;
}

/*
 * The next listener in the kernel's list that is named for the device and, unless NULL, the pool.
 */
static const char *next_name(FILE *list, const char *pool, dev_t device, char line[512])
{
    char middle[32];
    snprintf(middle, sizeof middle, "/%u:%u/", major(device), minor(device));

    while (list && fgets(line, 512, list)) {
        line[strcspn(line, "\n")] = '\0';
        const char *name = strstr(line, " @" PREFIX), *uuid = name ? strchr(name, '/') + 1 : "";
        if (strlen(uuid) > UUID_TEXT_BYTES && strstr(line, LISTENING) &&
            strncmp(uuid + UUID_TEXT_BYTES, middle, strlen(middle)) == 0 &&
            (!pool || strncmp(uuid, pool, UUID_TEXT_BYTES) == 0))
            return name + 2;
    }
    return NULL;
}

bool channel_is_trusted(int socket, uid_t owner)
{
    struct ucred peer;
    socklen_t length = sizeof peer;

    return getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &length) == 0 &&
           (peer.uid == 0 || peer.uid == owner);
}

/* An impostor may never accept, so the wait for that is short. */
static int try_name(const char *name, uid_t owner)
{
    struct sockaddr_un address;
    struct timeval patience = {.tv_sec = 2};
    socklen_t length = make_address(name, &address);

    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    if (connect(fd, (struct sockaddr *)&address, length) == 0 && channel_is_trusted(fd, owner))
        return fd;
    close(fd);
    return -ESRCH;
}

int channel_connect(dev_t device, uid_t owner)
{
    FILE *list = fopen("/proc/net/unix", "re");
    char line[512];
    int result = -ESRCH;

    for (const char *name; result == -ESRCH && (name = next_name(list, NULL, device, line));)
        result = try_name(name, owner);
    if (list)
        fclose(list);
    return result;
}

int channel_connect_again(int socket, uid_t owner)
{
    struct sockaddr_un address = {0};

    if (getpeername(socket, (struct sockaddr *)&address, &(socklen_t){sizeof address - 1}) < 0)
        return -ESRCH;
    return try_name(address.sun_path + 1, owner);
}

bool channel_exists(const char *pool, dev_t device)
{
    FILE *list = fopen("/proc/net/unix", "re");
    char line[512];
    bool found = next_name(list, pool, device, line) != NULL;

    if (list)
        fclose(list);
    return found;
}

/* `inode` is a socket's, in digits that a space follows. */
static bool holds_socket(pid_t process, const char *inode)
{
    char path[64], wanted[64];
    bool holds = false;

    snprintf(path, sizeof path, "/proc/%d/fd", process);
    snprintf(wanted, sizeof wanted, "socket:[%.*s]", (int)strcspn(inode, " "), inode);
    DIR *descriptors = opendir(path);
    for (struct dirent *entry; descriptors && !holds && (entry = readdir(descriptors));) {
        char target[sizeof wanted] = "";
        holds = readlinkat(dirfd(descriptors), entry->d_name, target, sizeof target - 1) > 0 &&
                strcmp(target, wanted) == 0;
    }
    if (descriptors)
        closedir(descriptors);
    return holds;
}

static bool listens_for(pid_t process, dev_t device)
{
    char path[64], line[512];
    bool listens = false;

    snprintf(path, sizeof path, "/proc/%d/net/unix", process);
    FILE *list = fopen(path, "re");
    for (const char *name; !listens && (name = next_name(list, NULL, device, line));) {
        /* The field before " @NAME". */
        const char *gap = memrchr(line, ' ', name - 2 - line);
        listens = gap && holds_socket(process, gap + 1);
    }
    if (list)
        fclose(list);
    return listens;
}

pid_t channel_find_elsewhere(dev_t device)
{
    DIR *processes = channel_exists(NULL, device) ? NULL : opendir("/proc");
    pid_t found = 0;

    for (struct dirent *entry; processes && !found && (entry = readdir(processes));) {
        pid_t process = (pid_t)strtol(entry->d_name, NULL, 10);
        if (process > 0 && listens_for(process, device))
            found = process;
    }
    if (processes)
        closedir(processes);
    return found;
}

int channel_send(int socket, const json_t *message)
{
    char *text = json_dumps(message, JSON_COMPACT);
    if (!text)
        return -ENOMEM;

    size_t length = strlen(text) + 1;
    int result = 0;
    text[length - 1] = '\n';
    for (size_t sent = 0; result == 0 && sent < length;) {
        ssize_t count = send(socket, text + sent, length - sent, MSG_NOSIGNAL);
        if (count >= 0)
            sent += count;
        else if (errno != EINTR)
            result = -errno;
    }
    free_wiped(text);
    return result;
}

/* Looks before it reads, so as to take nothing of the next message. */
static ssize_t receive_some(int socket, char *out, size_t size)
{
    ssize_t count;

    while ((count = recv(socket, out, size, MSG_PEEK)) < 0 && errno == EINTR)
        ;
    if (count <= 0)
        return -EPIPE;
    const char *end = memchr(out, '\n', count);
    count = recv(socket, out, end ? end - out + 1 : count, 0);
    return count > 0 ? count : -EPIPE;
}

int channel_receive(int socket, size_t limit, json_t **out)
{
    enum {
        STEP = 16384
    };
    ARRAY(char) line = {0};
    ssize_t result = 0;

    while (result >= 0 && (!line.count || line.items[line.count - 1] != '\n')) {
        result = line.count > limit ? -EBADMSG : array_reserve(&line, STEP);
        if (result == 0 && (result = receive_some(socket, line.items + line.count, STEP)) > 0)
            line.count += result;
    }
    *out = result > 0 && line.count <= limit ? json_loadb(line.items, line.count, 0, NULL) : NULL;
    free_wiped(line.items);

    if (json_is_object(*out))
        return 0;
    json_decref(*out);
    *out = NULL;
    return result < 0 ? (int)result : -EBADMSG;
}
