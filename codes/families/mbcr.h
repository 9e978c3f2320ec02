/*
 * The minimum-bandwidth cooperative code of Wang and Zhang, as `mbcr` and `rack` both use it.
 *
 * The message is the coefficients of a polynomial F(x, y), of degree below d in x and below d + t
 * in y, with no term whose two degrees are both k or more. Write F(i, j) for its value at the
 * points i + 1 and j + 1. Node i stores d + t values of F(i, .) and d of F(., i), with F(i, i) in
 * common, so it knows both polynomials. Any two nodes therefore share two values.
 */
#pragma once

#include <stdint.h>

struct mbcr {
    unsigned n, k, d, t;
};

/* Stands for F(x, y). */
struct mbcr_point {
    unsigned x, y;
};

static inline unsigned mbcr_alpha(const struct mbcr *mbcr)
{
    return 2 * mbcr->d + mbcr->t - 1;
}

static inline unsigned mbcr_data(const struct mbcr *mbcr)
{
    return mbcr->k * (2 * mbcr->d + mbcr->t - mbcr->k);
}

struct mbcr_point mbcr_stored(const struct mbcr *mbcr, unsigned node, unsigned row);

/* The weight of each message symbol in that value. */
void mbcr_evaluate(const struct mbcr *mbcr, struct mbcr_point point, uint8_t *weights);

typedef void mbcr_send(void *context, unsigned from, unsigned to, struct mbcr_point point);

/* Calls `send` for each transfer of a repair, in order. At least d nodes must survive. */
void mbcr_schedule(const struct mbcr *mbcr, uint64_t lost, uint64_t wanted, mbcr_send *send,
                   void *context);
