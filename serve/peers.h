/* The hosts that this one may fetch from: those that it was started with, and no others. */
#pragma once

#include "backend/job/errand.h"
#include "backend/node/link.h"

/* This run of the server, as `served.host`. */
uint64_t own_host(void);

/* Comes before anything is served. Keeps the link for good. -E2BIG past HOST_MAX_PEERS. */
int peers_add(struct link *link);

/* The link to that host, after trying those that are not connected if need be. Or NULL. */
struct link *peers_find(uint64_t host, uint64_t patience, const atomic_bool *stop);

/* A job has run out of patience with it. */
void peers_note_silent(const struct link *link);

/* Tries all peers. Fills in those that are connected, but no silent one until it answers. */
void peers_survey(uint64_t patience, struct host_facts *facts);
