/*
 * The capsules in an image of an encrypted stripe. Checksums find accidents, but anyone can make
 * other bytes that pass them. Only a tag finds those, so nothing leaves an image unchecked by one.
 */
#pragma once

#include "backend/stripe/image.h"

/* As image_copy(), for a range whose capsules are all good. */
int decrypt_range(const struct image *image, uint32_t position, uint32_t length, uint8_t *out);

/*
 * Holds all the good data in the image against its tags. What fails is good no longer: it is bad if
 * it was read, and else the image is `miscomputed`. 1 if any has become bad, and 0 if none has.
 */
int reject_forgeries(struct image *image);
