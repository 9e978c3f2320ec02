/* The network interface that a connection goes through. */
#pragma once

#include <stdint.h>

/* In bytes per second, as the interface reports it. 0 if it does not, or the socket has none. */
uint64_t interface_rate(int socket);
