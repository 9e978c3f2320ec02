/*
 * The loops of kernel_x86.c, included once for each vector width. A tile is as many vectors of
 * every output as fit in registers. Its dimensions are constants after inlining, so that the
 * loops over them unroll and the sums never touch memory.
 */

#define XOR_FUNCTION __attribute__((target(WIDE_TARGET)))
#define GFNI_FUNCTION __attribute__((target(WIDE_TARGET ",gfni")))
#define INLINED inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8") for
#define FEW_INPUTS 6
#define UNIT_VECTORS (KERNEL_UNIT / sizeof(VECTOR))

static INLINED GFNI_FUNCTION void NAME(multiply_tile)(const struct product *product, size_t at,
                                                      unsigned outputs, unsigned vectors)
{
    VECTOR sums[KERNEL_MAX_OUTPUTS][4];
    UNROLLED (unsigned o = 0; o < outputs; o++)
        UNROLLED (unsigned v = 0; v < vectors; v++)
            sums[o][v] = BROADCAST(0);

    for (size_t i = 0; i < product->input_count; i++) {
        VECTOR input[4];
        UNROLLED (unsigned v = 0; v < vectors; v++)
            input[v] = ((const VECTOR *)(product->inputs[i] + at))[v];
        UNROLLED (size_t o = 0; o < outputs; o++) {
            long long bits;
            memcpy(&bits, product->tables + 8 * (o * product->input_count + i), sizeof bits);
            VECTOR matrix = BROADCAST(bits);
            /* Keeps it in a register: some assemblers misencode it as a broadcast operand. */
            __asm__("" : "+v"(matrix));
            UNROLLED (unsigned v = 0; v < vectors; v++)
                sums[o][v] ^= AFFINE(input[v], matrix, 0);
        }
    }

    UNROLLED (unsigned o = 0; o < outputs; o++) {
        VECTOR *output = (VECTOR *)(product->outputs[o] + at);
        UNROLLED (unsigned v = 0; v < vectors; v++)
            output[v] = sums[o][v];
    }
}

/*
 * With few inputs the limit is the cache, which prefetches best for a loop that takes one line of
 * each at a time. With many it is arithmetic, and wide tiles load each matrix less often.
 */
static INLINED GFNI_FUNCTION void NAME(multiply_rows)(struct product product, size_t length,
                                                      unsigned outputs)
{
    unsigned vectors = 4 * (outputs + 2) <= REGISTERS ? 4 : 2;
    size_t at = 0, wide = product.input_count > FEW_INPUTS ? length : 0;
    for (; at + vectors * sizeof(VECTOR) <= wide; at += vectors * sizeof(VECTOR))
        NAME(multiply_tile)(&product, at, outputs, vectors);
    for (; at < length; at += KERNEL_UNIT)
        NAME(multiply_tile)(&product, at, outputs, UNIT_VECTORS);
}

static GFNI_FUNCTION void NAME(multiply)(const struct product *product, size_t length)
{
    switch (product->output_count) {
    case 1:
        return NAME(multiply_rows)(*product, length, 1);
    case 2:
        return NAME(multiply_rows)(*product, length, 2);
    case 3:
        return NAME(multiply_rows)(*product, length, 3);
    case 4:
        return NAME(multiply_rows)(*product, length, 4);
    case 5:
        return NAME(multiply_rows)(*product, length, 5);
    default:
        return NAME(multiply_rows)(*product, length, KERNEL_MAX_OUTPUTS);
    }
}

/* A constant `count` keeps the pointers in registers, and gives each input a load of its own. */
static INLINED XOR_FUNCTION void NAME(add_few)(uint8_t *const *inputs, unsigned count,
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

static XOR_FUNCTION void NAME(add)(uint8_t *const *inputs, unsigned count, uint8_t *output,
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
#undef WIDE_TARGET
#undef VECTOR
#undef REGISTERS
#undef BROADCAST
#undef AFFINE
