/*
 * The loops of kernel_x86.c, included once for each vector width. A tile is as many vectors of
 * every output as fit in registers. Its dimensions are constants after inlining, so that the
 * loops over them unroll and the sums never touch memory.
 */

#define XOR_FUNCTION __attribute__((target(WIDE_TARGET)))
#define GFNI_FUNCTION __attribute__((target(WIDE_TARGET ",gfni")))
#define INLINED inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8") for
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

static INLINED GFNI_FUNCTION void NAME(multiply_rows)(struct product product, size_t length,
                                                      unsigned outputs)
{
    unsigned vectors = 4 * (outputs + 2) <= REGISTERS ? 4 : 2;
    size_t at = 0;
    for (; at + vectors * sizeof(VECTOR) <= length; at += vectors * sizeof(VECTOR))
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

static INLINED XOR_FUNCTION void NAME(add_tile)(uint8_t *const *inputs, unsigned count,
                                                uint8_t *output, size_t at, unsigned vectors)
{
    VECTOR sums[8];
    UNROLLED (unsigned v = 0; v < vectors; v++)
        sums[v] = ((const VECTOR *)(inputs[0] + at))[v];
    for (unsigned i = 1; i < count; i++)
        UNROLLED (unsigned v = 0; v < vectors; v++)
            sums[v] ^= ((const VECTOR *)(inputs[i] + at))[v];
    UNROLLED (unsigned v = 0; v < vectors; v++)
        ((VECTOR *)(output + at))[v] = sums[v];
}

static XOR_FUNCTION void NAME(add)(uint8_t *const *inputs, unsigned count, uint8_t *output,
                                   size_t length)
{
    size_t at = 0;
    for (; at + 4 * sizeof(VECTOR) <= length; at += 4 * sizeof(VECTOR))
        NAME(add_tile)(inputs, count, output, at, 4);
    for (; at < length; at += KERNEL_UNIT)
        NAME(add_tile)(inputs, count, output, at, UNIT_VECTORS);
}

#undef NAME
#undef WIDE_TARGET
#undef VECTOR
#undef REGISTERS
#undef BROADCAST
#undef AFFINE
