/* How the nbdkit that `mendfs serve` has become ends, and starts again. */
#pragma once

/* Where nbdkit finds its listening socket, as if systemd had opened it. */
#define LISTENER_FD 3

/* Once nbdkit has set its own handlers. `socket`, which may be NULL, is removed at the end. */
void take_over_signals(const char *socket);
