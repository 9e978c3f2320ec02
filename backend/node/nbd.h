/* What stores and links have in common as users of libnbd. */
#pragma once

#include <libnbd.h>
#include <poll.h>

#include "backend/node/store.h"
#include "base/clock.h"

#define CONNECT_PATIENCE (10 * SECOND)

/* Starts to connect. 0, or -1 with libnbd's error set. */
int export_dial(struct nbd_handle *handle, const char *uri);

/* Takes leave if it can, or else the server logs a read error. Does not wait. Accepts NULL. */
void export_close(struct nbd_handle *handle);

/* Whether it is connected, or still connecting. */
bool export_is_open(struct nbd_handle *handle);

/* What the server has said of itself. */
struct serving export_serving(struct nbd_handle *handle);

/* What to wait for, and what to do once poll() has returned. The handle may be NULL. */
struct pollfd export_interest(struct nbd_handle *handle);
void export_notify(struct nbd_handle *handle, const struct pollfd *watched);

/* Has TCP give up on a host that has vanished. */
void notice_dead_peer(int socket);
