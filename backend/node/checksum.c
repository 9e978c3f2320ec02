#include "backend/node/checksum.h"

#include <stdlib.h>
#include <xxhash.h>
#ifdef HAVE_XXH_DISPATCH
#include <xxh_x86dispatch.h> /* five times faster: picks the vector unit at run time */
#endif

#include "base/wire.h"

uint64_t checksum(const void *bytes, size_t length, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes, length, seed);
}

uint64_t checksum_seed(uint64_t seed, uint64_t a, uint64_t b)
{
    uint8_t both[16];
    store64(both, a);
    store64(both + 8, b);
    return checksum(both, sizeof both, seed);
}

uint64_t random_id(void)
{
    uint64_t id;
    arc4random_buf(&id, sizeof id);
    return id;
}

void random_uuid(uint8_t uuid[UUID_BYTES])
{
    arc4random_buf(uuid, UUID_BYTES);
    uuid[6] = (uuid[6] & 0x0f) | 0x40; /* version 4 */
    uuid[8] = (uuid[8] & 0x3f) | 0x80;
}
