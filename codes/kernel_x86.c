/*
 * GFNI's own multiply is fixed to the AES polynomial, but its affine instruction applies any 8x8
 * bit matrix to each byte, and multiplying by a constant is such a matrix in every GF(2^8).
 */
#include "codes/kernel_x86.h"

#ifdef __x86_64__

#include <immintrin.h>
#include <string.h>

#include "codes/field.h"

#define NAME(stem) stem##_avx512
#define WIDE_TARGET "avx512f,avx512bw"
#define VECTOR __m512i_u
#define REGISTERS 32
#define BROADCAST _mm512_set1_epi64
#define AFFINE _mm512_gf2p8affine_epi64_epi8
#include "codes/kernel_x86_loops.inc"

#define NAME(stem) stem##_avx2
#define WIDE_TARGET "avx2"
#define VECTOR __m256i_u
#define REGISTERS 16
#define BROADCAST _mm256_set1_epi64x
#define AFFINE _mm256_gf2p8affine_epi64_epi8
#include "codes/kernel_x86_loops.inc"

/* Byte 7 - i of the matrix selects the input bits that make output bit i. */
static void expand_matrix(uint8_t weight, uint8_t *table)
{
    uint64_t matrix = 0;
    for (unsigned bit = 0; bit < 8; bit++) {
        /* The multiplication lays copies of the image 9 bits apart: bit 7 - j tops byte j. */
        uint64_t copies = field_multiply(weight, 1 << bit) * UINT64_C(0x8040201008040201);
        matrix |= (copies & UINT64_C(0x8080808080808080)) >> (7 - bit);
    }
    memcpy(table, &matrix, sizeof matrix);
}

static bool has_gfni_avx512(void)
{
    return __builtin_cpu_supports("gfni") && __builtin_cpu_supports("avx512bw");
}

static bool has_gfni_avx2(void)
{
    return __builtin_cpu_supports("gfni") && __builtin_cpu_supports("avx2");
}

const struct kernel kernel_gfni_avx512 = {
    "gfni-avx512", has_gfni_avx512, 8, expand_matrix, multiply_avx512, add_avx512,
};

const struct kernel kernel_gfni_avx2 = {
    "gfni-avx2", has_gfni_avx2, 8, expand_matrix, multiply_avx2, add_avx2,
};

bool kernel_x86_add(uint8_t *const *inputs, unsigned count, uint8_t *output, size_t length)
{
    if (__builtin_cpu_supports("avx512bw"))
        add_avx512(inputs, count, output, length);
    else if (__builtin_cpu_supports("avx2"))
        add_avx2(inputs, count, output, length);
    else
        return false;
    return true;
}

#endif
