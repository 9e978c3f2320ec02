/* Opening a store and reading its labels, in the background: even open() can hang. */
#pragma once

#include "backend/node/label.h"

struct probe_result {
    int result;
    struct error error;
    struct store *store; /* set if it opened, even without a label; locked if `locked` */
    bool locked;
    struct labels labels; /* if `result` is 0 */
};

struct probe;

/* NULL if memory is short, which the other functions accept. */
struct probe *probe_start(store_opener *opener, const char *path, enum store_mode mode, bool lock,
                          uint64_t patience);

bool probe_is_done(struct probe *probe);

/*
 * Waits until its patience, counted from its start, has run out, and frees the probe. A late one
 * gives -ETIMEDOUT. Returns out->result.
 */
int probe_finish(struct probe *probe, struct probe_result *out);

void probe_result_clear(struct probe_result *result);

/* Frees a probe whose result is not wanted. */
void probe_abandon(struct probe *probe);
