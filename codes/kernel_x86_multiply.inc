/*
 * The multiplying loops of kernel_x86.c, included once for each vector width and each way to
 * multiply. A tile is as many vectors of every output as fit in registers. Its dimensions are
 * constants after inlining, so that the loops over them unroll and the sums never touch memory.
 */

#ifdef AFFINE

#define TABLE_BYTES MATRIX_BYTES
#define PREFETCH_BYTES 0

static INLINED TARGETED void NAME(add_input)(VECTOR sums[][MAX_VECTORS], const VECTOR *from,
                                             const uint8_t *table, size_t stride, unsigned outputs,
                                             unsigned vectors)
{
    VECTOR input[MAX_VECTORS];
    UNROLLED (unsigned v = 0; v < vectors; v++)
        input[v] = from[v];
    UNROLLED (unsigned o = 0; o < outputs; o++) {
        long long bits;
        memcpy(&bits, table + o * stride, sizeof bits);
        VECTOR matrix = BROADCAST(bits);
        /* Keeps it in a register: some assemblers misencode it as a broadcast operand. */
        __asm__("" : "+v"(matrix));
        UNROLLED (unsigned v = 0; v < vectors; v++)
            sums[o][v] ^= AFFINE(input[v], matrix, 0);
    }
}

/*
 * With few inputs the limit is the cache, which prefetches best for a loop that takes one line of
 * each at a time. With many it is arithmetic, and wide tiles load each matrix less often.
 */
#define WIDE_VECTORS(outputs) (4 * ((outputs) + 2) <= REGISTERS ? 4 : 2)

#else

#define TABLE_BYTES NIBBLE_TABLE_BYTES
#define PREFETCH_BYTES 256 /* for many inputs, which the hardware prefetcher cannot follow */

static INLINED TARGETED void NAME(add_input)(VECTOR sums[][MAX_VECTORS], const VECTOR *from,
                                             const uint8_t *table, size_t stride, unsigned outputs,
                                             unsigned vectors)
{
    VECTOR low[MAX_VECTORS], high[MAX_VECTORS], mask = BROADCAST(0x0f0f0f0f0f0f0f0f);
    UNROLLED (unsigned v = 0; v < vectors; v++) {
        VECTOR input = from[v];
        low[v] = input & mask;
        high[v] = SHIFT_RIGHT(input, 4) & mask;
    }
    UNROLLED (unsigned o = 0; o < outputs; o++) {
        const __m128i_u *halves = (const __m128i_u *)(table + o * stride);
        UNROLLED (unsigned half = 0; half < 2; half++) {
            VECTOR products = BROADCAST_TABLE(halves[half]);
            UNROLLED (unsigned v = 0; v < vectors; v++) {
                sums[o][v] ^= SHUFFLE(products, half ? high[v] : low[v]);
                /* Without this the compiler gathers all the shuffles first, and spills them. */
                __asm__("" : "+v"(sums[o][v]));
            }
        }
    }
}

/* Beside the sums, registers hold both nibbles of the input, the mask, a table and a product. */
#define WIDE_VECTORS(outputs) (4 * ((outputs) + 2) + 3 <= REGISTERS ? 4 : 2)

#endif

static INLINED TARGETED void NAME(multiply_tile)(const struct product *product, size_t at,
                                                 unsigned outputs, unsigned vectors, bool balanced,
                                                 size_t ahead)
{
    VECTOR sums[KERNEL_MAX_OUTPUTS][MAX_VECTORS];
    UNROLLED (unsigned o = 0; o < outputs; o++)
        UNROLLED (unsigned v = 0; v < vectors; v++)
            sums[o][v] = BROADCAST(0);

    size_t inputs = product->input_count;
    unsigned multiplied = outputs - balanced;
    for (size_t i = 0; i < inputs; i++) {
        const VECTOR *from = (const VECTOR *)(product->inputs[i] + at);
        UNROLLED (unsigned v = 0; v < vectors; v += UNIT_VECTORS)
            if (ahead)
                __builtin_prefetch((const uint8_t *)(from + v) + ahead);
        UNROLLED (unsigned v = 0; v < vectors; v++)
            if (balanced)
                sums[multiplied][v] ^= from[v];
        NAME(add_input)(sums, from, product->tables + i * TABLE_BYTES, inputs * TABLE_BYTES,
                        multiplied, vectors);
    }
    UNROLLED (unsigned o = 0; o < multiplied; o++)
        UNROLLED (unsigned v = 0; v < vectors; v++)
            if (balanced)
                sums[multiplied][v] ^= sums[o][v];

    UNROLLED (unsigned o = 0; o < outputs; o++) {
        VECTOR *output = (VECTOR *)(product->outputs[o] + at);
        UNROLLED (unsigned v = 0; v < vectors; v++)
            output[v] = sums[o][v];
    }
}

static INLINED TARGETED void NAME(multiply_rows)(struct product product, size_t length,
                                                 unsigned outputs, bool balanced)
{
    unsigned vectors = WIDE_VECTORS(outputs);
    size_t at = 0, wide = product.input_count > FEW_INPUTS ? length : 0;
    for (; at + vectors * sizeof(VECTOR) <= wide; at += vectors * sizeof(VECTOR))
        NAME(multiply_tile)(&product, at, outputs, vectors, balanced, PREFETCH_BYTES);
    for (; at < length; at += KERNEL_UNIT)
        NAME(multiply_tile)(&product, at, outputs, UNIT_VECTORS, balanced, 0);
}

static INLINED TARGETED void NAME(multiply_outputs)(const struct product *product, size_t length,
                                                    unsigned outputs)
{
    if (product->balanced)
        NAME(multiply_rows)(*product, length, outputs, true);
    else
        NAME(multiply_rows)(*product, length, outputs, false);
}

static TARGETED void NAME(multiply)(const struct product *product, size_t length)
{
    switch (product->output_count) {
    case 1:
        return NAME(multiply_rows)(*product, length, 1, false);
    case 2:
        return NAME(multiply_outputs)(product, length, 2);
    case 3:
        return NAME(multiply_outputs)(product, length, 3);
    case 4:
        return NAME(multiply_outputs)(product, length, 4);
    case 5:
        return NAME(multiply_outputs)(product, length, 5);
    default:
        return NAME(multiply_outputs)(product, length, KERNEL_MAX_OUTPUTS);
    }
}

#undef NAME
#undef TARGET
#undef AFFINE
#undef TABLE_BYTES
#undef PREFETCH_BYTES
#undef WIDE_VECTORS
