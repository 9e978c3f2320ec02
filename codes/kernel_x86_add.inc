/* The XOR loops of kernel_x86.c, included once for each vector width. */

/* A constant `count` keeps the pointers in registers, and gives each input a load of its own. */
static INLINED TARGETED void NAME(add_few)(uint8_t *const *inputs, unsigned count,
                                               uint8_t *output, size_t length)
{
    const VECTOR *from[FEW_INPUTS];
    UNROLLED (unsigned i = 0; i < count; i++)
        from[i] = (const VECTOR *)inputs[i];
    for (size_t v = 0; v < length / sizeof(VECTOR); v++) {
        VECTOR sum = from[0][v];
        UNROLLED (unsigned i = 1; i < count; i++)
            sum ^= from[i][v];
        ((VECTOR *)output)[v] = sum;
    }
}

static TARGETED void NAME(add)(uint8_t *const *inputs, unsigned count, uint8_t *output,
                                   size_t length)
{
    UNROLLED (unsigned few = 1; few <= FEW_INPUTS; few++)
        if (count == few)
            NAME(add_few)(inputs, few, output, length);

    for (size_t at = 0; count > FEW_INPUTS && at < length; at += KERNEL_UNIT) {
        VECTOR sums[UNIT_VECTORS] = {{0}};
        for (unsigned i = 0; i < count; i++)
            UNROLLED (unsigned v = 0; v < UNIT_VECTORS; v++)
                sums[v] ^= ((const VECTOR *)(inputs[i] + at))[v];
        UNROLLED (unsigned v = 0; v < UNIT_VECTORS; v++)
            ((VECTOR *)(output + at))[v] = sums[v];
    }
}

#undef NAME
#undef TARGET
