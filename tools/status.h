/* The forms of `mendfs status` other than JSON. Each takes the JSON. */
#pragma once

#include <jansson.h>

void status_print(const json_t *status);
void status_print_prometheus(const json_t *status);
