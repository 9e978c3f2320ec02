/* Filling an image: reading the wanted blocks that can be read, and computing the others. */
#pragma once

#include "backend/stripe/image.h"

/*
 * As image_obtain(), but what it computes is only as right as the parity that it came from, and is
 * left for the caller to check.
 */
int recover_wanted(struct image *image);
