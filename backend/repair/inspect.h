/*
 * The part of a scrub that runs on the hosts. Each verifies its own columns of a stripe and answers
 * with their folds (codes/fold.h), from which the parity is checked here.
 *
 * An inspection can only find a stripe sound. It heals nothing, and blames no node for what a host
 * says: any other stripe is for the caller to read.
 */
#pragma once

#include "backend/repair/scrub.h"
#include "backend/stripe/image.h"

/*
 * 1 if the stripe is sound, 0 if it is not known to be, or -ENOMEM. `image` is one of whole columns
 * with nothing wanted. Columns whose nodes cannot compute are read into it, and stay there.
 */
int inspect_stripe(struct image *image, struct scrub_report *report);
