/*
 * Nodes that still have their label, but must not be written: see `enum unfitness`. They stay out,
 * except from a read-only mount that cannot do without them.
 */
#pragma once

#include "backend/node/probe.h"
#include "backend/pool/pool.h"

/* Judges a node by its store and labels alone. Fills in `why` unless it is fit. */
enum unfitness unfit_judge(const struct store *store, const struct labels *labels,
                           struct error *why);

/* With the node's slots loaded: limits it to those that its store still has, or is UNFIT_CUT. */
enum unfitness unfit_judge_slots(struct roster *roster, unsigned index, const struct store *store,
                                 struct error *why);

/* Notes the reason for `status`, and announces it if it is new. */
void unfit_note(struct roster *roster, unsigned index, const struct store *store,
                enum unfitness unfit, const struct error *why);

/* Takes an online node out if its labels, just read, show that it is unfit. Returns whether so. */
bool unfit_expel(struct roster *roster, unsigned index, struct store *store,
                 const struct labels *labels);

/* Whether an absent node is unfit. */
bool unfit_any(struct roster *roster);

/* For a pool that will not open: appends why each such node is out, and the ways on. */
void unfit_explain(struct pool *pool, struct error *error);

/* What the user can do about one such node, as a sentence. */
const char *unfit_remedy(enum unfitness unfit);

/* Appends a path to a command. False, with nothing appended, if it would need quotes or room. */
bool command_append_path(struct error *command, const char *path);

/* The first write to a node that the user takes back by force: erases the foreign signatures. */
int unfit_reclaim(const struct probe_result *found, uint64_t patience, struct error *error);
