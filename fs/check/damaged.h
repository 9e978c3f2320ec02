/* From the damaged ranges of stripes to the paths and byte ranges of files. */
#pragma once

#include <jansson.h>

#include "backend/catalog/catalog.h"

/*
 * Appends a {"path", "ranges"} to `out` for each name of each damaged file: first the live
 * ones, and then with a "snapshot" those in each snapshot. -ETIMEDOUT if the list
 * was cut short, at `deadline` or because it is too long for one who has a deadline. Takes the
 * catalog's lock, a little at a time.
 */
int damaged_files_list(struct catalog *catalog, uint64_t deadline, json_t *out);

/* Moves the paths in snapshots of such a list from /.snapshots to where a mount shows them. */
void damaged_files_use_snapdir(json_t *files, const char *snapdir);
