/*
 * The requests of `mendfs key`. A passphrase never travels: the command stretches it, and sends
 * what opens the one new slot. Each result has the "ring", as any label shows it.
 */
#pragma once

#include "fs/control/call.h"

int run_key_list(struct call *call); /* with "for_adding", fails if no key could be added */
int run_key_add(struct call *call);
int run_key_remove(struct call *call);

/* The command's side. */
int key_request_set(json_t *request, const struct new_key *key);
bool key_result_get(const json_t *result, struct label *out); /* its `pool` and `keys` */
