/*
 * What the encoders write is on-disk format. It is checked against the definitions, written out
 * here a second time, and pinned by digests: if one changes, existing pools become unreadable.
 */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "codes/family.h"
#include "tests/unit/codes/fixture.h"

static uint8_t cell(const struct fixture *f, unsigned column, unsigned row)
{
    return row < f->shape.alpha ? f->original[column * f->shape.alpha + row][0] : 0;
}

START_TEST(reed_solomon_matches_the_cauchy_code_of_isa_l)
{
    struct fixture *f = fixture_new("rs:10+4", KERNEL_UNIT);
    uint8_t matrix[14 * 10], tables[32 * 10 * 4];
    gf_gen_cauchy1_matrix(matrix, 14, 10);
    ec_init_tables(10, 4, matrix + 10 * 10, tables);
    ec_encode_data(KERNEL_UNIT, 10, 4, tables, f->original, f->repaired);
    ck_assert_mem_eq(f->repaired[0], f->original[10], 4 * KERNEL_UNIT);
    fixture_free(f);
}
END_TEST

static uint8_t line_sum(const struct fixture *f, unsigned k, unsigned i, unsigned slope)
{
    unsigned p = f->shape.alpha + 1;
    uint8_t sum = 0;
    for (unsigned j = 0; j < k; j++)
        sum ^= cell(f, j, (i + (p - slope) * j) % p);
    return sum;
}

START_TEST(evenodd_and_star_store_adjusted_diagonals)
{
    static const struct {
        const char *name;
        unsigned slopes[4];
    } codes[] = {{"evenodd:9+4", {0, 1, 2, 3}}, {"star:6+3", {0, 1, 6}}};
    struct fixture *f = fixture_new(codes[_i].name, KERNEL_UNIT);
    unsigned k = f->shape.columns - f->shape.tolerates;

    for (unsigned v = 0; v < f->shape.tolerates; v++) {
        unsigned slope = codes[_i].slopes[v];
        for (unsigned i = 0; i < f->shape.alpha; i++)
            ck_assert_uint_eq(cell(f, k + v, i),
                              line_sum(f, k, i, slope) ^ line_sum(f, k, f->shape.alpha, slope));
    }
    fixture_free(f);
}
END_TEST

START_TEST(rdp_diagonals_include_the_row_parity)
{
    struct fixture *f = fixture_new("rdp:5+2", KERNEL_UNIT);
    for (unsigned i = 0; i < 6; i++) {
        ck_assert_uint_eq(cell(f, 5, i), line_sum(f, 5, i, 0));
        ck_assert_uint_eq(cell(f, 6, i), line_sum(f, 5, i, 1) ^ cell(f, 5, i + 1));
    }
    fixture_free(f);
}
END_TEST

START_TEST(xcode_keeps_its_parity_in_the_last_two_rows)
{
    struct fixture *f = fixture_new("xcode:5+2", KERNEL_UNIT);
    for (unsigned j = 0; j < 7; j++) {
        uint8_t rising = 0, falling = 0;
        for (unsigned i = 0; i < 5; i++) {
            rising ^= cell(f, (j + i + 2) % 7, i);
            falling ^= cell(f, (j + 7 - i - 2) % 7, i);
        }
        ck_assert_uint_eq(cell(f, j, 5), rising);
        ck_assert_uint_eq(cell(f, j, 6), falling);
    }
    fixture_free(f);
}
END_TEST

/* With M = 2, section y is columns 2y and 2y + 1, and its digit is bit y of the row. */
START_TEST(clay_rows_are_reed_solomon_words_once_uncoupled)
{
    struct fixture *f = fixture_new("clay:4+2", KERNEL_UNIT);
    for (unsigned z = 0; z < 8; z++) {
        uint8_t u[6];
        for (unsigned c = 0; c < 6; c++) {
            bool plain = (z >> c / 2 & 1) == c % 2;
            u[c] = cell(f, c, z) ^ (plain ? 0 : field_multiply(2, cell(f, c ^ 1, z ^ 1 << c / 2)));
        }
        for (unsigned parity = 4; parity < 6; parity++) {
            for (unsigned j = 0; j < 4; j++)
                u[parity] ^= field_divide(u[j], parity ^ j);
            ck_assert_uint_eq(u[parity], 0);
        }
    }
    fixture_free(f);
}
END_TEST

static const struct {
    const char *name;
    uint64_t digest;
} pinned[] = {
    {"rs:4+2", 0xb92f2abd07ba4162},
    {"rdp:5+2", 0x5825ee78a51528f5},
    {"evenodd:4+5", 0x9225b4392de78fb},
    {"star:5+3", 0x77485ac874e88ccc},
    {"xcode:5+2", 0xf42b52d3d70c3d20},
    {"clay:4+2", 0x268c13e3146c984a},
    {"clay:5+3", 0x9a8a46e87f90613d},
    {"less:6+3,alpha=2", 0x8e578cd026366039},
    {"less:10+4,alpha=4", 0xc139d6bc7538f8c3},
    {"miser:4+4", 0xe377ae51eb07e6f0},
    {"hadamard:2+3", 0x25c1aff7f8c7bdc1},
    {"mbcr:n=7,k=3,d=4,t=3", 0xef2d02a84176a0a9},
    {"twin:k=3,n0=4,n1=5", 0x5f94ffc4f8f4b5a8},
    {"twin:k=2,n0=4,n1=5,base=evenodd", 0x951fd68c75d221a6},
    {"rack:n=12,k=6,racks=4,d=2,f=2,e=4", 0xd191ce089b50229a},
};

/* FNV-1a of the stripe that a fixed stream of data encodes to. */
static uint64_t digest_of(struct fixture *f, const struct code *code)
{
    uint64_t stream = 1, digest = UINT64_C(0xcbf29ce484222325);
    for (unsigned i = 0; i < f->shape.data; i++)
        for (size_t at = 0; at < f->length; at++)
            f->repaired[code_data_symbol(code, i)][at] = (uint8_t)random_next(&stream);
    ck_assert_int_eq(code_encode(code, f->repaired, f->length), 0);
    for (size_t at = 0; at < f->symbols * f->length; at++)
        digest = (digest ^ f->repaired[0][at]) * UINT64_C(0x100000001b3);
    return digest;
}

/*
 * The coefficients are made up here, because a search is free to change and their meaning is not.
 */
START_TEST(a_stored_name_and_coefficients_always_mean_the_same_bytes)
{
    struct fixture *f = fixture_new(pinned[_i].name, KERNEL_UNIT);
    size_t count;
    code_coefficients(f->code, &count);
    uint8_t coefficients[CODE_MAX_COEFFICIENTS];
    uint64_t stream = 2;
    for (size_t i = 0; i < count; i++)
        coefficients[i] = count < 256 ? 3 * i + 1 : (uint8_t)random_next(&stream) | 1;

    struct code *loaded;
    ck_assert_int_eq(code_load(pinned[_i].name, coefficients, count, &loaded, NULL), 0);
    uint64_t digest = digest_of(f, loaded);
    EXPECT(digest == pinned[_i].digest, "%s now has the digest %#" PRIx64, pinned[_i].name, digest);
    code_free(loaded);
    fixture_free(f);
}
END_TEST

START_TEST(a_loaded_code_is_the_one_that_was_created)
{
    struct fixture *f = fixture_new(pinned[_i].name, KERNEL_UNIT);
    struct code *loaded;
    size_t count;
    const uint8_t *coefficients = code_coefficients(f->code, &count);
    ck_assert_int_eq(code_load(code_name(f->code), coefficients, count, &loaded, NULL), 0);
    ck_assert_uint_eq(digest_of(f, loaded), digest_of(f, f->code));
    for (unsigned i = 1; i < f->shape.data; i++)
        ck_assert_uint_gt(code_data_symbol(loaded, i), code_data_symbol(loaded, i - 1));
    code_free(loaded);
    fixture_free(f);
}
END_TEST

/* An encoder uses only some of the equations, and may be structured without them. */
START_TEST(an_encoded_stripe_satisfies_every_equation)
{
    struct fixture *f = fixture_new(pinned[_i].name, KERNEL_UNIT);
    struct system system;
    unsigned checked = 0;
    ck_assert(code_equations(f->code, &f->arena, &system));

    for (uint32_t e = 0; e < system.equation_ends.count; e++) {
        struct range terms = range_at(&system.equation_ends, e);
        bool only_symbols = true;
        uint8_t sum = 0;
        for (uint32_t t = terms.first; t < terms.end; t++) {
            struct term term = system.terms.at[t];
            only_symbols &= term.value < f->symbols;
            sum ^= only_symbols ? field_multiply(term.factor, f->original[term.value][0]) : 0;
        }
        EXPECT(!only_symbols || !sum, "%s breaks equation %u", code_name(f->code), e);
        checked += only_symbols;
    }
    ck_assert_uint_ge(checked, f->shape.alpha);
    fixture_free(f);
}
END_TEST

START_TEST(an_audit_passes_what_the_search_found)
{
    static const char *const NAMES[] = {"rs:4+2", "less:8+4,alpha=2", "less:10+4",
                                        "rack:n=8,k=4,racks=4,d=2,f=2,e=2"};
    struct code *code;

    ck_assert_int_eq(code_create(NAMES[_i], &code, NULL), 0);
    ck_assert_int_eq(code_audit(code), 0);
    code_free(code);
}
END_TEST

/* Coefficients that no search would choose, but that load. */
START_TEST(an_audit_fails_coefficients_that_lose_data)
{
    static const char *const NAMES[] = {"less:10+4,alpha=4", "rack:n=8,k=4,racks=4,d=2,f=2,e=2"};
    struct code *code, *guess;
    uint8_t coefficients[4096];
    unsigned failed = 0;
    uint64_t seed = 1;
    size_t count;

    ck_assert_int_eq(code_create(NAMES[_i], &code, NULL), 0);
    code_coefficients(code, &count);
    ck_assert_uint_le(count, sizeof coefficients);
    for (unsigned round = 0; round < 20; round++) {
        for (size_t i = 0; i < count; i++)
            coefficients[i] = _i ? 1 + random_below(&seed, 2) : 1 + round + i;
        if (code_load(NAMES[_i], coefficients, count, &guess, NULL) == 0) {
            failed += code_audit(guess) == -EIO;
            code_free(guess);
        }
    }
    ck_assert_uint_gt(failed, 0);
    code_free(code);
}
END_TEST

void add_format_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "format");
    int codes = LENGTH(pinned);
    tcase_add_test(tests, reed_solomon_matches_the_cauchy_code_of_isa_l);
    tcase_add_loop_test(tests, evenodd_and_star_store_adjusted_diagonals, 0, 2);
    tcase_add_test(tests, rdp_diagonals_include_the_row_parity);
    tcase_add_test(tests, xcode_keeps_its_parity_in_the_last_two_rows);
    tcase_add_test(tests, clay_rows_are_reed_solomon_words_once_uncoupled);
    tcase_add_loop_test(tests, a_stored_name_and_coefficients_always_mean_the_same_bytes, 0, codes);
    tcase_add_loop_test(tests, a_loaded_code_is_the_one_that_was_created, 0, codes);
    tcase_add_loop_test(tests, an_encoded_stripe_satisfies_every_equation, 0, codes);
    tcase_add_loop_test(tests, an_audit_passes_what_the_search_found, 0, 4);
    tcase_add_loop_test(tests, an_audit_fails_coefficients_that_lose_data, 0, 2);
}
