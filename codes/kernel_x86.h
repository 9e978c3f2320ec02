/* The kernels that need x86 instructions. Only kernel.c uses them by name. */
#pragma once

#include "codes/kernel.h"

#ifdef __x86_64__
extern const struct kernel kernel_gfni_avx512, kernel_gfni_avx2;

/* The widest XOR that the CPU has. False if it has neither AVX-512 nor AVX2. */
bool kernel_x86_add(uint8_t *const *inputs, unsigned count, uint8_t *output, size_t length);
#endif
