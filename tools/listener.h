/* The socket on which `mendfs serve` listens. */
#pragma once

#include <stdbool.h>

#include "base/error.h"

/* "HOST:PORT", with an IPv6 address in brackets. */
struct address_text {
    char text[320];
};

/*
 * Returns a descriptor. -EINVAL if the text is no ADDRESS:PORT, and -EPERM if other hosts could
 * reach it and `anywhere` is false. Port 0 takes any free one, which `bound` then has.
 */
int listen_at_address(const char *text, bool anywhere, struct address_text *bound,
                      struct error *error);

/* Returns a descriptor. Replaces a socket that a dead server has left, and nothing else. */
int listen_at_socket(const char *path, struct error *error);
