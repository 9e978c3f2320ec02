/* What `mendfs status` prints below the nodes: the risk, and the next command. */
#pragma once

#include <jansson.h>

void status_advise(const json_t *status);

/* About how many lines that takes. */
size_t status_advice_lines(const json_t *status);
