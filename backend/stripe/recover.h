/* Filling an image: reading the wanted blocks that can be read, and computing the others. */
#pragma once

#include "backend/stripe/image.h"

/*
 * As image_obtain(), but what it computes is only as right as the parity that it came from, and is
 * left for the caller to check.
 */
int recover_wanted(struct image *image);

/* The plan for all that is wanted, if none of that can be read. -EINVAL if some can. */
int recover_plan(const struct image *image, struct plan **out);

/* Adds a run of that plan to the image's costs. */
void recover_charge(struct image *image, const struct plan *plan);
