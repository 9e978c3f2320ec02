/* The kernels that need x86 instructions. Only kernel.c uses them by name. */
#pragma once

#include "codes/kernel.h"

#ifdef __x86_64__
extern const struct kernel kernel_gfni_avx512, kernel_gfni_avx2, kernel_avx512, kernel_avx2;
#endif
