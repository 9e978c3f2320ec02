/*
 * Two ways to multiply, each for AVX-512 and AVX2.
 *
 * GFNI's own multiply is fixed to the AES polynomial, but its affine instruction applies any 8x8
 * bit matrix to each byte, and multiplying by a constant is such a matrix in every GF(2^8).
 *
 * Without GFNI, a byte shuffle looks up the product of each nibble. ISA-L does the same, but sets
 * up each table again for every vector, where a tile here shares it among several.
 */
#include "codes/kernel_x86.h"

#ifdef __x86_64__

#include <immintrin.h>
#include <string.h>

#include "codes/field.h"

/* Given a count, clang unrolls before it inlines, and the sums then stay in memory. */
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)") for
#else
#define UNROLLED _Pragma("GCC unroll 8") for
#endif

#define TARGETED __attribute__((target(TARGET)))
#define INLINED inline __attribute__((always_inline))
#define UNIT_VECTORS (KERNEL_UNIT / sizeof(VECTOR))
#define FEW_INPUTS 6
#define MAX_VECTORS 4
#define MATRIX_BYTES 8

#define VECTOR __m512i_u
#define REGISTERS 32
#define BROADCAST _mm512_set1_epi64
#define BROADCAST_TABLE _mm512_broadcast_i32x4
#define SHIFT_RIGHT _mm512_srli_epi16
#define SHUFFLE _mm512_shuffle_epi8

#define NAME(stem) stem##_avx512
#define TARGET "avx512f,avx512bw"
#include "codes/kernel_x86_add.inc"

#define NAME(stem) stem##_avx512
#define TARGET "avx512f,avx512bw"
#include "codes/kernel_x86_multiply.inc"

#define NAME(stem) stem##_gfni_avx512
#define TARGET "avx512f,avx512bw,gfni"
#define AFFINE _mm512_gf2p8affine_epi64_epi8
#include "codes/kernel_x86_multiply.inc"

#undef VECTOR
#undef REGISTERS
#undef BROADCAST
#undef BROADCAST_TABLE
#undef SHIFT_RIGHT
#undef SHUFFLE

#define VECTOR __m256i_u
#define REGISTERS 16
#define BROADCAST _mm256_set1_epi64x
#define BROADCAST_TABLE _mm256_broadcastsi128_si256
#define SHIFT_RIGHT _mm256_srli_epi16
#define SHUFFLE _mm256_shuffle_epi8

#define NAME(stem) stem##_avx2
#define TARGET "avx2"
#include "codes/kernel_x86_add.inc"

#define NAME(stem) stem##_avx2
#define TARGET "avx2"
#include "codes/kernel_x86_multiply.inc"

#define NAME(stem) stem##_gfni_avx2
#define TARGET "avx2,gfni"
#define AFFINE _mm256_gf2p8affine_epi64_epi8
#include "codes/kernel_x86_multiply.inc"

/* Byte 7 - i of the matrix selects the input bits that make output bit i. */
static uint64_t matrix_of(uint8_t weight)
{
    uint64_t matrix = 0;
    for (unsigned bit = 0; bit < 8; bit++, weight = field_double(weight)) {
        /* The multiplication lays copies of the image 9 bits apart: bit 7 - j tops byte j. */
        uint64_t copies = weight * UINT64_C(0x8040201008040201);
        matrix |= (copies & UINT64_C(0x8080808080808080)) >> (7 - bit);
    }
    return matrix;
}

static void expand_matrices(const uint8_t *weights, unsigned inputs, unsigned outputs,
                            uint8_t *tables)
{
    for (size_t i = 0; i < (size_t)inputs * outputs; i++) {
        uint64_t matrix = matrix_of(weights[i]);
        memcpy(tables + i * MATRIX_BYTES, &matrix, MATRIX_BYTES);
    }
}

static bool has_avx512(void)
{
    return __builtin_cpu_supports("avx512bw");
}

static bool has_avx2(void)
{
    return __builtin_cpu_supports("avx2");
}

static bool has_gfni_avx512(void)
{
    return __builtin_cpu_supports("gfni") && has_avx512();
}

static bool has_gfni_avx2(void)
{
    return __builtin_cpu_supports("gfni") && has_avx2();
}

const struct kernel kernel_gfni_avx512 = {
    "gfni-avx512", has_gfni_avx512, MATRIX_BYTES, expand_matrices, multiply_gfni_avx512, add_avx512,
};

const struct kernel kernel_gfni_avx2 = {
    "gfni-avx2", has_gfni_avx2, MATRIX_BYTES, expand_matrices, multiply_gfni_avx2, add_avx2,
};

const struct kernel kernel_avx512 = {
    "avx512", has_avx512, NIBBLE_TABLE_BYTES, kernel_expand_nibbles, multiply_avx512, add_avx512,
};

const struct kernel kernel_avx2 = {
    "avx2", has_avx2, NIBBLE_TABLE_BYTES, kernel_expand_nibbles, multiply_avx2, add_avx2,
};

#endif
