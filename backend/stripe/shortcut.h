/*
 * The quick way to an image of whole lost columns, for when nothing else is wrong.
 *
 * image_obtain() gives each helper a whole pane, and reads its table. A low-read code wants only a
 * part of each, so most of that memory lies idle, and each table costs a seek. The shortcut reads
 * just the plan's symbols. It keeps invariant 4 by the hashes in the catalog alone: a wrong byte
 * from any helper spoils one of those, and image_obtain() then finds out whose it was.
 */
#pragma once

#include "backend/stripe/image.h"

/* For an image_of_columns() that wants whole ones. NULL if the shortcut does not lead there. */
struct plan *shortcut_plan(struct image *image);

/* What shortcut_take() needs beside the wanted panes. */
uint64_t shortcut_memory(const struct image *image, const struct plan *plan);

/* Makes all that is wanted good, or else none of it. Returns whether it did. */
bool shortcut_take(struct image *image, const struct plan *plan);
