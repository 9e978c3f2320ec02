/*
 * The quick way to an image of whole columns, for when nothing unknown is wrong.
 *
 * image_obtain() gives each helper a whole pane, and reads its table. A low-read code wants only a
 * part of each, so most of that memory lies idle, and each table costs a seek. The shortcut reads
 * just the symbols that it needs. It keeps invariant 4 by the hashes in the catalog alone: a wrong
 * byte from any helper spoils one of those, and image_obtain() then finds out whose it was.
 */
#pragma once

#include "backend/node/turns.h"
#include "backend/stripe/image.h"

struct shortcut;

/*
 * For an image_of_columns() that wants whole ones, and that it borrows. NULL unless they are all
 * lost or all readable, and their symbols are whole blocks.
 */
struct shortcut *shortcut_new(struct image *image);

/* Waits for any reads under way. Accepts NULL. */
void shortcut_free(struct shortcut *shortcut);

/* What it will take beside the wanted panes. */
uint64_t shortcut_memory(const struct shortcut *shortcut);

/* Takes that memory, and gets in line at the disks. `turns` may be NULL. */
void shortcut_start(struct shortcut *shortcut, struct turns *turns);

/*
 * For whole columns that have been put in an image's panes unchecked: makes them good if all match
 * their hashes, and returns whether they did.
 */
bool shortcut_accept(struct image *image, uint64_t columns, bool computed);

/* Makes all that is wanted good, or else none of it. Returns whether it did. */
bool shortcut_finish(struct shortcut *shortcut);
