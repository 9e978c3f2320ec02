/* How the nbdkit that `mendfs serve` has become ends, and starts again. */
#pragma once

/* Where nbdkit finds its listening socket, as if systemd had opened it. */
#define LISTENER_FD 3

/* Names the socket's file, if it has one. */
#define SOCKET_VARIABLE "MENDFS_SOCKET"

/* Also if nbdkit gives up before it serves. */
void remove_socket_at_exit(void);

/* Once nbdkit has set its own handlers. */
void take_over_signals(void);
