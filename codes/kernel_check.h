/*
 * A short test of one kernel against another. A library, a compiler or a CPU that miscomputes
 * would otherwise write wrong parity, and nothing would show it until a disk is lost.
 */
#pragma once

#include "codes/kernel.h"

/* Whether both give the same bytes, for every weight and through each of their loops. */
bool kernels_agree(const struct kernel *a, const struct kernel *b);
