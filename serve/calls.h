/* The export that takes calls, as nbdkit's commands reach it. Each function takes `host_lock`. */
#pragma once

#include "serve/session.h"

/* NULL if there are too many. */
struct session *calls_open(const char *name);

/* Ends whatever the session has started. */
void calls_close(struct session *session);

/* Takes whole calls, and waits for none of them. An error means that the link is to be given up. */
int calls_write(struct session *session, const uint8_t *bytes, size_t length);

int calls_read(struct session *session, uint8_t *bytes, size_t length);
