/*
 * The packer sorts an open stripe, the *stage*, by file before it is sealed, if that gains enough.
 * It relocates the live bytes into a twin, which is written in the stage's place. A stage that
 * would shrink is sorted in any case, on its way into a framed stripe: see compressing.h.
 *
 * It decides from notes of what was stored, since asking the catalog would slow the workloads that
 * gain nothing. Notes are only hints: what moves is what the extents say.
 */
#pragma once

#include "backend/pool/pool.h"
#include "fs/data/extent.h"

struct packer;

/* The pool's writer calls it from now on, so it is freed only after the pool. */
struct packer *packer_new(struct pool *pool);
void packer_free(struct packer *packer);

/* With the catalog's lock held: a file has been made, or an append under way has written to it. */
void packer_note_file(struct packer *packer, uint64_t inode, uint64_t directory);
void packer_note_write(struct packer *packer, const struct extent *extent);

/* Without it: an append under way holds bytes that the mover has sorted. */
void packer_note_move(struct packer *packer, struct piece piece);

/* After that note: more owners are still to be pointed at the bytes, which must not move first. */
void packer_spare(struct packer *packer, uint64_t stripe);

/* The live bytes that it has sorted since the pool was opened. */
uint64_t packer_packed_bytes(const struct packer *packer);
