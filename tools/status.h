/* The forms of `mendfs status` other than JSON. Each takes the JSON. */
#pragma once

#include <jansson.h>
#include <sys/ioctl.h>

/* Given a `screen`, shortens paths and leaves out untroubled nodes until the rest fits. */
void status_print(const json_t *status, const struct winsize *screen);
void status_print_prometheus(const json_t *status);
