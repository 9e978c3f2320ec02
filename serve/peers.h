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

/* Fills in the peers that answer now. */
void peers_survey(uint64_t patience, struct host_facts *facts);
