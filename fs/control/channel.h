/*
 * The control socket, as both ends see it. It is an abstract Unix socket, so that it needs no
 * directory and cannot be left behind. Anyone can connect to such a socket or take a free name, so
 * the name ends in a random number, and each end checks who the other is.
 *
 * A message is one line of JSON. A client sends one request, and gets any number of "progress"
 * and "part" messages and then the reply.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#define MAX_REQUEST_BYTES (1 << 20)

/* `pool` is its UUID as text, and `device` that of the mount. Returns the listening socket. */
int channel_listen(const char *pool, dev_t device);

/* Connects to the daemon of a mount, if root or `owner` runs it. -ESRCH if there is none. */
int channel_connect(dev_t device, uid_t owner);

/* To the same daemon. Once its pool is unmounted, the device number may be another's. */
int channel_connect_again(int socket, uid_t owner);

/* Whether some daemon says that it has mounted this pool as this device. */
bool channel_exists(const char *pool, dev_t device);

/*
 * An abstract socket belongs to one network namespace. After channel_connect() has failed, this
 * gives the process that listens for the mount in another one, or 0.
 */
pid_t channel_find_elsewhere(dev_t device);

/* Whether the other end is root or `owner`. */
bool channel_is_trusted(int socket, uid_t owner);

int channel_send(int socket, const json_t *message);

/* -EPIPE at the end of the stream, and -EBADMSG for anything but an object within the limit. */
int channel_receive(int socket, size_t limit, json_t **out);
