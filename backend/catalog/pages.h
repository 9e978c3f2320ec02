/*
 * The catalog as an array of pages that can be committed: the overlay on top of the tree, with the
 * journal and the root that make it durable. SQLite sees it as a file.
 *
 * Functions marked (L) need the catalog's lock, which is `pages_lock()`. Those marked (C) need the
 * pool's commit lock, and do I/O without the catalog's.
 */
#pragma once

#include "backend/catalog/carry.h"
#include "backend/catalog/ledger.h"
#include "backend/catalog/loads.h"
#include "base/lock.h"

/* Mirrors for this many unused pages are kept, so that a full pool's catalog can still change. */
#define SPARE_PAGES 128

/* The state of the catalog at one moment, on its way to the journal or to a checkpoint. */
struct freeze {
    struct record record;

    struct carry carry; /* the caller's to fill in, before a checkpoint is frozen */
    struct overlay_snapshot snapshot;
    struct counters counters;
    struct tree_top top;
    uint32_t page_count;
    struct scatter_cost cost; /* of the pages, once they are written */
};

struct pages;

/* An empty catalog, with a journal of at least `journal_bytes`. */
int pages_create(struct roster *roster, unsigned copies, uint64_t journal_bytes,
                 struct pages **out);

/* Takes the root's mirrors. Call pages_replay() next. */
int pages_open(struct roster *roster, struct root *root, struct pages **out);
void pages_close(struct pages *pages);

/* Applies the journal. On -EIO or -EUCLEAN, the pages are those of some earlier commit. */
int pages_replay(struct pages *pages);

/* The tails that were replayed, oldest first, until pages_forget_tails(). */
const tail_list *pages_tails(const struct pages *pages);
void pages_forget_tails(struct pages *pages);

struct lock *pages_lock(struct pages *pages);

/* (L) The first gives MISSED for a cold page, as loads_read() does. The second waits for it. */
int pages_try_read(struct pages *pages, struct attempt *attempt, uint32_t number, uint8_t *out);
int pages_read(struct pages *pages, uint32_t number, uint8_t *out);

/* As page_cache_limit(). */
void pages_limit_cache(struct pages *pages, uint64_t bytes);

/* How many cold pages have been waited for. */
struct cold_reads {
    uint64_t unlocked;
    uint64_t patient; /* under the lock, by steps that were not to run again */
    uint64_t plain;   /* under the lock, outside any step */
};

struct cold_reads pages_cold_reads(const struct pages *pages);

int pages_write(struct pages *pages, uint32_t number, const uint8_t *bytes); /* (L) */
void pages_truncate(struct pages *pages, uint32_t count);                    /* (L) */
struct counters *pages_counters(struct pages *pages);                        /* (L) */

/* At the end of each page, which are not kept. Only an encrypted pool has any. */
int pages_reserved_bytes(const struct pages *pages);

uint32_t pages_count(const struct pages *pages);
size_t pages_held_bytes(const struct pages *pages); /* the memory that a checkpoint would free */

/* The generation of the latest root. It rises before that root is written. */
uint64_t pages_generation(const struct pages *pages);

const struct lineage *pages_lineage(const struct pages *pages); /* (C) */

struct ledger *pages_ledger(struct pages *pages);

/* How many pages the mirrors have room for. */
uint32_t pages_capacity(const struct pages *pages);

/* (C) Adds mirrors, with this many copies each, until they have room for `count` pages. */
int pages_grow(struct pages *pages, uint32_t count, unsigned copies);

/* (C) Begins a read-write mount, with an epoch above `promised`. See lineage.h. */
int pages_promise(struct pages *pages, uint32_t promised);
int pages_begin_mount(struct pages *pages);

/* (C, L) Each freezes what has changed. The first gives -EFBIG if the journal has no room. */
int pages_freeze_record(struct pages *pages, const tail_list *tails, struct freeze *out);
int pages_freeze_checkpoint(struct pages *pages, struct freeze *out);
void freeze_free(struct freeze *freeze);

/* (C) After a failure of any of these, nothing but a checkpoint may follow. */
int pages_write_record(struct pages *pages, const struct freeze *freeze);
int pages_write_checkpoint(struct pages *pages, struct freeze *freeze); /* needs the capacity */

/* (C) For a checkpoint that will not be adopted, whether or not writing it failed. */
void pages_drop_checkpoint(struct pages *pages, const struct freeze *freeze);

/*
 * (C) Makes a written checkpoint the current one, and starts a new journal. pages_write_root() must
 * then succeed, on enough nodes, before anything else is written.
 */
void pages_adopt_checkpoint(struct pages *pages, const struct freeze *freeze, bool clean);

/* (C) Writes the next root to every online node, and flushes. A node that cannot is offline. */
int pages_write_root(struct pages *pages);

/* (C) Frees the slots that the root, now durable, no longer names. */
void pages_release_retired(struct pages *pages);

unsigned pages_copies(const struct pages *pages);
int pages_set_copies(struct pages *pages, unsigned copies); /* (C) */

/* The fewest online copies of any mirror: all of them, or the fresh ones. */
unsigned pages_fewest_copies(struct pages *pages, bool fresh_only);

/* (C) The mirrors that the journal has now, and usually: it grows to carry large stripes. */
size_t pages_journal_mirrors(struct pages *pages);
size_t pages_usual_journal_mirrors(struct pages *pages);

/* Whether the journal is known to be complete on the online nodes. */
bool pages_journal_is_reachable(struct pages *pages);

/* (C) Marks all of a node's copies stale. */
void pages_distrust(struct pages *pages, unsigned node);

/* True once after a read has met a bad copy. */
bool pages_take_alarm(struct pages *pages);

/* The mirrors of the pages come first, and then the ledger's. */
size_t pages_mirror_count(struct pages *pages);
bool pages_mirror_needs_mending(struct pages *pages, size_t mirror);
bool pages_journal_needs_moving(struct pages *pages);

/* (C) Gives a mirror its full number of fresh copies, as far as the nodes allow. */
int pages_mend(struct pages *pages, size_t mirror, enum mend_depth depth,
               struct mend_report *report);

/* (C) Moves a copy of one of the pages' mirrors. -ESTALE if mirrors_may_move() says no. */
int pages_move_copy(struct pages *pages, size_t mirror, unsigned from, unsigned to,
                    struct mend_report *report);

/* Calls `visit` for each slot that the mirrors take. */
void pages_visit_slots(struct pages *pages, void (*visit)(void *, struct place), void *context);
