/* What `mendfs snapshot` prints. Each is a `show` or a `show_part` of `struct question`. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

int show_created(const json_t *result, const json_t *request);
int show_snapshots(const json_t *result, const json_t *request);
int show_deleted(const json_t *result, const json_t *request);
int show_pruned(const json_t *result, const json_t *request);

bool show_changes(const json_t *part, const json_t *request);
int show_diff_end(const json_t *result, const json_t *request);

bool show_discards(const json_t *part, const json_t *request);
int show_rollback(const json_t *result, const json_t *request);
