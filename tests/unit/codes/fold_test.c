/* Checking parity by folds. */
#include <stdlib.h>
#include <string.h>

#include "base/wire.h"
#include "codes/fold.h"
#include "tests/unit/codes/fixture.h"

static const char *const CODES[] = {
    "rs:4+2",
    "clay:4+2",
    "less:4+2",
    "xcode:3+2",
    "hadamard:4+2",
    "miser:3+3",
    "mbcr:n=6,k=4,d=4,t=2",
    "twin:k=3,n0=4,n1=5",
    "rack:n=8,k=4,racks=4,d=2,f=2,e=2",
};

/* No round but the last, a rest after the first, and a rest after each. */
static const size_t LENGTHS[] = {64, 1024, 1984, 4096, 17344};

static bool agrees(struct fixture *f, uint64_t key)
{
    uint8_t *folds = calloc(f->symbols, FOLD_BYTES);

    for (size_t i = 0; i < f->symbols; i++)
        EXPECT(fold_symbols(key, f->original[i], f->length, 1, folds + i * FOLD_BYTES) == 0, "OOM");
    int result = folds_agree(f->code, folds);
    free(folds);
    ck_assert_int_ge(result, 0);
    return result;
}

/* Three keys, so that the chance of a miss does not fail the test. */
static bool is_caught(struct fixture *f)
{
    for (unsigned i = 0; i < 3; i++)
        if (!agrees(f, random_next(&f->seed)))
            return true;
    return false;
}

START_TEST(folds_agree_until_a_byte_or_a_whole_symbol_is_wrong)
{
    for (size_t i = 0; i < LENGTH(LENGTHS); i++) {
        struct fixture *f = fixture_new(CODES[_i], LENGTHS[i]);
        uint8_t *symbol = f->original[random_below(&f->seed, f->symbols)];
        size_t places[] = {0, random_below(&f->seed, f->length), f->length - 1};

        ck_assert(agrees(f, random_next(&f->seed)));
        for (size_t k = 0; k < LENGTH(places); k++) {
            symbol[places[k]] ^= 0x10;
            ck_assert(is_caught(f));
            symbol[places[k]] ^= 0x10;
        }

        /* This would cancel out of a plain XOR. */
        for (size_t at = 0; at < f->length; at++)
            symbol[at] ^= 0x55;
        ck_assert(is_caught(f));
        fixture_free(f);
    }
}
END_TEST

START_TEST(every_kernel_and_release_gives_the_same_folds)
{
    static _Alignas(KERNEL_UNIT) uint8_t bytes[2 * 17344];
    uint8_t folds[2 * FOLD_BYTES];
    uint64_t seed = 1;

    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)random_next(&seed);
    for (unsigned i = 0; kernel_at(i); i++) {
        setenv("MENDFS_KERNEL", kernel_at(i)->name, 1);
        ck_assert_int_eq(fold_symbols(2, bytes, sizeof bytes / 2, 2, folds), 0);
        ck_assert_uint_eq(load64(folds), UINT64_C(0x32b6d43aa2b92aaf));
    }
    unsetenv("MENDFS_KERNEL");
}
END_TEST

void add_fold_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "fold");

    tcase_add_loop_test(tests, folds_agree_until_a_byte_or_a_whole_symbol_is_wrong, 0,
                        LENGTH(CODES));
    tcase_add_test(tests, every_kernel_and_release_gives_the_same_folds);
}
