/* Checksums and random identifiers. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define UUID_BYTES 16

/* XXH3-64. The seed says where the bytes belong, so that misplaced ones fail too. */
uint64_t checksum(const void *bytes, size_t length, uint64_t seed);

/* A seed that depends on all three. */
uint64_t checksum_seed(uint64_t seed, uint64_t a, uint64_t b);

uint64_t random_id(void);
void random_uuid(uint8_t uuid[UUID_BYTES]);
