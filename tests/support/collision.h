/* XXH3 is made to find accidents. This shows that it does no more, for tests of what must. */
#pragma once

#include <stdint.h>

/* Changes the start of more than 240 bytes so that their checksum() with that seed is the same. */
void collide(uint8_t *bytes, uint64_t seed);
