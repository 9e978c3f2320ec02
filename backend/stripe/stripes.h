/*
 * The pool's stripes: their rows in the catalog, a cache of them, and the slots they have given up.
 *
 * Functions marked (L) need the catalog's lock and (T) a transaction. The rest take what they need.
 */
#pragma once

#include "backend/stripe/stripe.h"

struct stripes;

extern const char STRIPE_SCHEMA[];

/* Borrows all three. NULL if memory is short. */
struct stripes *stripes_new(struct roster *roster, struct pages *pages, struct catalog *catalog);
void stripes_free(struct stripes *stripes);

struct roster *stripes_roster(const struct stripes *stripes);
struct catalog *stripes_catalog(const struct stripes *stripes);

/* When an application last read or wrote, by clock_now(). Background work gives way to it. */
void stripes_note_use(struct stripes *stripes);
uint64_t stripes_last_use(const struct stripes *stripes);

/* Loads the codes, and marks the columns' slots as taken. */
int stripes_load(struct stripes *stripes, struct error *error);

/* Ids count up from 0. NULL if there is no such code. */
const struct codec *stripes_codec(const struct stripes *stripes, uint64_t id);
const struct codec *stripes_default_codec(const struct stripes *stripes);
bool stripes_have_several_codes(const struct stripes *stripes);

/* With the commit lock held. Takes over `code`, and finds it if it is known. */
int stripes_add_code(struct stripes *stripes, struct code *code, const struct codec **out,
                     struct error *error);

/* Whether new stripes get this code by default, or any stripe has it. */
bool stripes_use_codec(const struct stripes *stripes, const struct codec *codec);

/* (L) -ENOENT if there is no such stripe. */
int stripes_get(struct stripes *stripes, uint64_t id, struct stripe **out);
int stripes_fetch(struct stripes *stripes, uint64_t id, struct stripe **out);

/* Another reference to a stripe that the caller holds. */
struct stripe *stripe_hold(struct stripe *stripe);

/* Accepts NULL. */
void stripe_release(struct stripe *stripe);

/* (L) Makes the next stripes_get() read the catalog again. */
void stripes_forget(struct stripes *stripes, uint64_t id);
void stripes_forget_all(struct stripes *stripes);

/* (T) Counts bytes that files have begun or ceased to refer to. -ENOENT if it has no row. */
int stripes_add_live(struct stripes *stripes, uint64_t id, int64_t bytes);

/* How many bytes that is. */
int64_t stripes_live_bytes(struct stripes *stripes, uint64_t id);

/* Moves `*id` to the next stripe. 1 if that is sealed and live, and -ENOENT if there is none. */
int stripes_next(struct stripes *stripes, uint64_t *id);

/* Appends the id and code of each stripe that is open. */
int stripes_list_open(struct stripes *stripes, number_list *out);

/* (L) Appends the id and live bytes of the sealed, undamaged stripes that have the fewest. */
int stripes_list_emptiest(struct stripes *stripes, const struct codec *codec, uint32_t most_live,
                          unsigned count, number_list *out);

/*
 * Makes a stripe that is still in `memory` known to readers. With an id of 0 it is new, and gets an
 * id and a row. The caller keeps its reference.
 */
int stripes_open(struct stripes *stripes, struct stripe *stripe);

/* Records an open stripe as written. `lives` has each column's node's life before the write. */
int stripes_seal(struct stripes *stripes, const struct stripe *sealed, const unsigned *lives);

/* Deletes an open stripe if nothing refers to it. 1 if it did so, and 0 if not. */
int stripes_discard(struct stripes *stripes, const struct stripe *stripe);

struct rewritten {
    struct place place; /* its own slot or a new one */
    unsigned life;      /* that node's, from before the write */
    uint64_t hash;
};

/*
 * Records that a column has been written again. -ESTALE if it has moved since `stripe` was read; a
 * new slot is then still the caller's.
 */
int stripes_rewrote(struct stripes *stripes, const struct stripe *stripe, unsigned column,
                    const struct rewritten *rewritten);

/* For a column that was written wrong: records what it should be, and marks it as missing. */
int stripes_correct_hash(struct stripes *stripes, const struct stripe *stripe, unsigned column,
                         uint64_t hash);

/*
 * Marks as missing the columns that a node got from the generation `since` to before `until`, in a
 * batch of its slots from `*slot` on. 1 if there may be more.
 */
int stripes_distrust(struct stripes *stripes, unsigned node, uint64_t since, uint64_t until,
                     int64_t *slot);

/* Deletes a batch of sealed stripes that nothing refers to. 1 if there may be more. */
int stripes_reap(struct stripes *stripes);

/* Frees the slots that no reader holds and no catalog from `durable` on refers to. */
void stripes_release_retired(struct stripes *stripes, uint64_t durable);

/* Whether any slot that was retired by that version of the catalog is not free yet. */
bool stripes_have_retired(struct stripes *stripes, uint64_t version);
