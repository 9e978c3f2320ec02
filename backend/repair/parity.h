/*
 * Parity that was miscomputed when it was written, and so passes its checksums. The data's own
 * checksums were taken before that, so the data is believed, and the parity made again. In an
 * encrypted pool the image has checked the data's tags, so forged data never spoils true parity.
 *
 * Both take an obtained image of whole columns.
 */
#pragma once

#include "backend/stripe/image.h"
#include "backend/stripe/stripes.h"

/* 1 if any parity disagrees with the data, and 0 if none does or too much is lost to tell. */
int parity_is_wrong(const struct image *image);

/*
 * Writes each wrong column to a new slot, or marks it as missing if its node is away. -EIO if the
 * image lacks some of the data, and -ENOSPC if there is no slot.
 */
int parity_heal(struct stripes *stripes, const struct image *image);
