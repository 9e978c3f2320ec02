/*
 * Stands in for another release of ISA-L, through LD_PRELOAD. It keeps to the library's documented
 * interface, with tables in a format of its own. With OTHER_ISAL=wrong it also miscomputes, and
 * with OTHER_ISAL=sly it does so only for long vectors, which a short test does not catch.
 */
#include <isa-l/erasure_code.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#define DISGUISE 0xa5

static bool is_mode(const char *name)
{
    const char *mode = getenv("OTHER_ISAL");
    return mode && strcmp(mode, name) == 0;
}

static unsigned char weight_in(const unsigned char *tables, int index, int length)
{
    unsigned char weight = tables[index] ^ DISGUISE;
    return weight ^ ((is_mode("wrong") && weight % 16 == 7) || (is_mode("sly") && length > 1024));
}

void gf_vect_mul_init(unsigned char c, unsigned char *gftbl)
{
    memset(gftbl, c ^ DISGUISE, 32);
}

void ec_init_tables(int k, int rows, unsigned char *a, unsigned char *gftbls)
{
    for (int i = 0; i < k * rows; i++)
        gftbls[i] = a[i] ^ DISGUISE;
}

void ec_encode_data_update(int len, int k, int rows, int vec_i, unsigned char *g_tbls,
                           unsigned char *data, unsigned char **coding)
{
    for (int row = 0; row < rows; row++) {
        unsigned char weight = weight_in(g_tbls, row * k + vec_i, len);
        for (int at = 0; at < len; at++)
            coding[row][at] ^= gf_mul(weight, data[at]);
    }
}

void ec_encode_data(int len, int k, int rows, unsigned char *gftbls, unsigned char **data,
                    unsigned char **coding)
{
    for (int row = 0; row < rows; row++)
        memset(coding[row], 0, len);
    for (int i = 0; i < k; i++)
        ec_encode_data_update(len, k, rows, i, gftbls, data[i], coding);
}
