/* What a snapshot may be called. Its name is a directory's, and is printed on terminals. */
#pragma once

#include <time.h>

#include "base/error.h"
#include "base/text.h"

#define SNAPSHOT_MAX_NAME 255

/* 0, or -EINVAL with the rule that the name breaks. */
int snapshot_name_check(const char *name, struct error *error);

/* The name that Samba's shadow_copy2 expects of a snapshot from that time. */
struct short_text snapshot_name_for(time_t when);
