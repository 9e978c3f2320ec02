#include "tools/listener.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/text.h"

static int start_listening(const struct sockaddr *address, socklen_t length)
{
    int fd = socket(address->sa_family, SOCK_STREAM, 0);
    if (fd < 0)
        return -errno;

    /* Connections inherit these, so that those of a host that has vanished come to an end. */
    if (address->sa_family != AF_UNIX) {
        setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
        setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
        setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){60}, sizeof(int));
        setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &(int){60}, sizeof(int));
    }
    if (bind(fd, address, length) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;
    int result = -errno;
    close(fd);
    return result;
}

static bool is_loopback(const struct sockaddr *address)
{
    if (address->sa_family == AF_INET6)
        return IN6_IS_ADDR_LOOPBACK(&((const struct sockaddr_in6 *)address)->sin6_addr);
    return ntohl(((const struct sockaddr_in *)address)->sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
}

static int resolve(const char *text, struct addrinfo **found, struct error *error)
{
    const char *colon = strrchr(text, ':'), *port = colon ? colon + 1 : "";
    size_t length = colon ? (size_t)(colon - text) : 0;
    bool bracketed = length > 2 && *text == '[' && colon[-1] == ']';
    char host[256];

    if (!length || length >= sizeof host || (!bracketed && memchr(text, ':', length)) || !*port ||
        port[strspn(port, "0123456789")] || strtoul(port, NULL, 10) > UINT16_MAX)
        return fail(error, -EINVAL,
                    "'%s' is not ADDRESS:PORT, such as 192.0.2.1:10809 or [::]:10809", text);
    text_copy(host, bracketed ? length - 1 : length + 1, text + bracketed);

    int result = getaddrinfo(host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, found);
    return result ? fail(error, -ENXIO, "cannot find %s: %s", host, gai_strerror(result)) : 0;
}

static unsigned port_of(int fd)
{
    union {
        struct sockaddr any;
        struct sockaddr_in four;
        struct sockaddr_in6 six;
    } address = {.six = {0}};

    getsockname(fd, &address.any, &(socklen_t){sizeof address});
    return ntohs(address.any.sa_family == AF_INET6 ? address.six.sin6_port : address.four.sin_port);
}

int listen_at_address(const char *text, bool anywhere, struct address_text *bound,
                      struct error *error)
{
    struct addrinfo *found = NULL;

    int fd = resolve(text, &found, error);
    if (fd < 0)
        return fd;
    fd = -EADDRNOTAVAIL;
    bool exposed = false;
    for (const struct addrinfo *next = found; next; next = next->ai_next)
        exposed |= !anywhere && !is_loopback(next->ai_addr);
    for (const struct addrinfo *next = found; next && !exposed && fd < 0 && fd != -EADDRINUSE;
         next = next->ai_next)
        fd = start_listening(next->ai_addr, next->ai_addrlen);
    freeaddrinfo(found);

    if (exposed)
        return fail(error, -EPERM,
                    "without TLS, anyone who can reach %s could read and erase the disks. Give "
                    "--tls-psk FILE, or --insecure if you trust the whole network",
                    text);
    if (fd < 0)
        return fail(error, -EIO, "cannot listen on %s: %s", text, strerror(-fd));
    snprintf(bound->text, sizeof bound->text, "%.*s:%u", (int)(strrchr(text, ':') - text), text,
             port_of(fd));
    return fd;
}

static bool is_abandoned(const struct sockaddr_un *address)
{
    struct stat status;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    bool abandoned =
        fd >= 0 && lstat(address->sun_path, &status) == 0 && S_ISSOCK(status.st_mode) &&
        connect(fd, (const struct sockaddr *)address, sizeof *address) < 0 && errno == ECONNREFUSED;
    if (fd >= 0)
        close(fd);
    return abandoned;
}

int listen_at_socket(const char *path, struct error *error)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    if (strlen(path) >= sizeof address.sun_path)
        return fail(error, -ENAMETOOLONG, "a socket's path may have at most %zu bytes: %s",
                    sizeof address.sun_path - 1, path);
    text_copy(address.sun_path, sizeof address.sun_path, path);
    if (is_abandoned(&address))
        unlink(path);

    /* Whoever can connect can write the disks. */
    mode_t mask = umask(0);
    umask(mask | S_IRWXO);
    int fd = start_listening((struct sockaddr *)&address, sizeof address);
    umask(mask);
    if (fd == -EADDRINUSE)
        return fail(error, fd, "%s exists: a server listens there, or it is no socket", path);
    return fd < 0 ? fail(error, -EIO, "cannot listen on %s: %s", path, strerror(-fd)) : fd;
}
