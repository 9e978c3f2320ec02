/* Names as users type them, refusals, damaged input, and the automatic choice. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "codes/choose.h"
#include "tests/unit/codes/fixture.h"

static const char *const spellings[][2] = {
    {"RS:04+2", "rs:4+2"},
    {" rs : 4 + 2\t", "rs:4+2"},
    {"twin: k = 2, n0 = 4, n1 = 4, base = rdp ", "twin:k=2,n0=4,n1=4,base=rdp"},
    {"Less:6+3", "less:6+3,alpha=3"},
    {"less:6+3,ALPHA=2", "less:6+3,alpha=2"},
    {"mbcr:t=2,D=4,k=3,n=6", "mbcr:n=6,k=3,d=4,t=2"},
    {"twin:base=RDP,k=2,n0=4,n1=4", "twin:k=2,n0=4,n1=4,base=rdp"},
};

START_TEST(any_spelling_leads_to_the_canonical_name)
{
    struct code *code = must_create(spellings[_i][0]);
    ck_assert_str_eq(code_name(code), spellings[_i][1]);
    code_free(code);
}
END_TEST

START_TEST(a_malformed_name_is_answered_with_the_syntax)
{
    static const char *const names[] = {
        "",
        "raid6",
        "rs",
        "rs:",
        "rs:4",
        "rs:4+",
        "rs:4+2,",
        "rs:4+2x",
        "rs:-4+2",
        "rs:4 4+2",
        "r s:4+2",
        "rs 4+2",
        " ",
        "rs:4+2,alpha=2",
        "less:4+2,alpha=2,alpha=2",
        "mbcr:n=6,k=3,d=4",
        "mbcr:4+2",
        "twin:k=2,n0=4,n1=4,base=twin",
        "twin:k=2,n0=4,n1=4,base=",
    };
    for (size_t i = 0; i < LENGTH(names); i++) {
        struct code *code;
        struct error error;
        ck_assert_int_eq(code_create(names[i], &code, &error), -EINVAL);
        EXPECT(strstr(error.text, "is not a code. Write "), "%s: %s", names[i], error.text);
    }
}
END_TEST

static const struct {
    const char *name, *rule, *nearest; /* NULL where several are as near */
} refusals[] = {
    {"rs:0+2", "at least 1", "rs:1+2"},
    {"rs:63+2", "at most 64 columns", "rs:62+2"},
    {"rs:4+16", "at most 15 losses", "rs:4+15"},
    {"rs:99999999999999999999+2", "too large", "rs:62+2"},
    {"rdp:4+3", "exactly 2", "rdp:4+2"},
    {"star:5+2", "exactly 3", "star:5+3"},
    {"xcode:4+2", "prime", "xcode:3+2"},
    {"evenodd:7+4", "not recoverable", "evenodd:8+4"},
    {"evenodd:5+6", "2 to 5", "evenodd:5+5"},
    {"clay:21+4", "4^7 symbols", "clay:20+4"},
    {"clay:4+1", "at least 2", "clay:4+2"},
    {"less:10+4,alpha=5", "alpha <= M", NULL},
    {"less:17+4", "ways to lose", "less:16+4,alpha=4"},
    {"less:40+12", "M is at most", NULL},
    {"miser:4+3", "as many parity", "miser:3+3"},
    {"hadamard:8+3", "6144 symbols", "hadamard:7+3"},
    {"hadamard:60+4", "2^64", NULL},
    {"mbcr:n=6,k=3,d=5,t=2", "d <= n - t", NULL},
    {"mbcr:n=60,k=50,d=55,t=5", "redundant symbols", NULL},
    {"twin:k=5,n0=4,n1=5", "at least k", NULL},
    {"twin:k=4,n0=6,n1=7,base=rdp", "exactly 2", "twin:k=4,n0=6,n1=6,base=rdp"},
    {"twin:k=6,n0=10,n1=10,base=evenodd", "not recoverable", NULL},
    {"rack:n=10,k=4,racks=4,d=2,f=2,e=2", "multiple of racks", NULL},
    {"rack:n=9,k=5,racks=3,d=2,f=1,e=2", "overrun", NULL},
    {"rack:n=16,k=6,racks=4,d=2,f=1,e=1", "no coefficients", NULL},
    {"rack:n=64,k=48,racks=16,d=14,f=2,e=2", "outer code", NULL},
};

START_TEST(a_refusal_names_the_rule_and_a_code_that_works)
{
    static const char lead[] = " code that works is ";
    struct code *code;
    struct error error;
    ck_assert_int_eq(code_create(refusals[_i].name, &code, &error), -EINVAL);
    ck_assert_ptr_null(code);

    const char *suggestion = strstr(error.text, lead);
    EXPECT(suggestion && strstr(error.text, refusals[_i].rule), "%s", error.text);
    suggestion += strlen(lead);
    if (refusals[_i].nearest)
        ck_assert_str_eq(suggestion, refusals[_i].nearest);
    code_free(must_create(suggestion));
}
END_TEST

static void expect_code_or_refusal(const char *name, const uint8_t *coefficients, size_t length)
{
    struct code *code;
    struct error error = {""};
    int status = code_load(name, coefficients, length, &code, &error);
    EXPECT(status ? status == -EINVAL && !code && error.text[0] : !!code, "%s gave %d", name,
           status);
    code_free(code);
}

START_TEST(damaged_names_and_coefficients_load_or_are_refused)
{
    static const char *const names[] = {
        "rs:4+2",
        "evenodd:5+4",
        "xcode:5+2",
        "clay:4+2",
        "less:4+3,alpha=2",
        "miser:3+3",
        "hadamard:2+2",
        "mbcr:n=6,k=3,d=4,t=2",
        "twin:k=2,n0=4,n1=4,base=rdp",
        "rack:n=8,k=4,racks=4,d=2,f=2,e=2",
    };
    static const char alphabet[] = "0123456789012345+,=:x\xff";
    struct code *code = must_create(names[_i]);
    uint64_t seed = test_seed();
    size_t count;
    const uint8_t *stored = code_coefficients(code, &count);

    for (unsigned round = 0; round < test_rounds(150); round++) {
        char name[CODE_MAX_NAME];
        uint8_t coefficients[1024] = {0};
        int length = snprintf(name, sizeof name, "%s", names[_i]);
        memcpy(coefficients, stored, round % 50 ? count : 0);
        for (unsigned damage = round % 8; damage && count; damage--)
            coefficients[random_below(&seed, count)] = damage % 2 ? (uint8_t)random_next(&seed) : 0;
        expect_code_or_refusal(name, coefficients, count);

        name[random_below(&seed, length)] = alphabet[random_below(&seed, sizeof alphabet)];
        expect_code_or_refusal(name, coefficients, count);
    }
    struct code *loaded;
    ck_assert_int_eq(code_load(names[_i], stored, count + 1, &loaded, NULL), -EINVAL);
    code_free(code);
}
END_TEST

static const struct {
    const char *name;
    struct choice_input input;
    const char *chosen;
} choices[] = {
    {"auto", {2, false, 4 * MIB}, "rs:1+1"},
    {"auto", {3, false, 4 * MIB}, "rs:2+1"},
    {" auto ", {3, false, 4 * MIB}, "rs:2+1"},
    {" 4 + 2", {6, false, 4 * MIB}, "clay:4+2"},
    {"AUTO", {4, false, 4 * MIB}, "clay:2+2"},
    {"auto", {6, false, 256 * KIB}, "clay:4+2"},
    {"auto", {6, true, 8 * MIB}, "less:4+2,alpha=2"},
    {"auto", {11, false, 4 * MIB}, "clay:8+3"},
    {"auto", {14, true, 8 * MIB}, "less:10+4,alpha=4"},
    {"auto", {200, false, 4 * MIB}, "clay:12+4"},
    {"10+4", {20, false, 256 * KIB}, "less:10+4,alpha=4"},
    {"4+2", {6, true, 256 * KIB}, "rs:4+2"},
    {"rdp:4+2", {8, false, 4 * MIB}, "rdp:4+2"},
};

START_TEST(the_choice_suits_the_nodes)
{
    struct choice choice;
    ck_assert_int_eq(code_choose(choices[_i].name, &choices[_i].input, &choice, NULL), 0);
    ck_assert_str_eq(code_name(choice.code), choices[_i].chosen);
    ck_assert_int_eq(!choice.reason[0], !!strchr(choices[_i].name, ':'));
    code_free(choice.code);
}
END_TEST

START_TEST(a_code_wider_than_the_pool_is_refused)
{
    struct choice choice;
    struct error error;
    struct choice_input five = {5, false, MIB}, one = {1, false, MIB};
    ck_assert_int_eq(code_choose("4+2", &five, &choice, &error), -EINVAL);
    ck_assert_str_eq(error.text, "4+2 needs 6 nodes, but there are only 5");
    ck_assert_int_eq(code_choose("clay:4+2", &five, &choice, &error), -EINVAL);
    ck_assert_int_eq(code_choose("auto", &one, &choice, &error), -EINVAL);
    ck_assert_ptr_null(choice.code);
}
END_TEST

void add_name_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "names");
    tcase_add_loop_test(tests, any_spelling_leads_to_the_canonical_name, 0, LENGTH(spellings));
    tcase_add_test(tests, a_malformed_name_is_answered_with_the_syntax);
    tcase_add_loop_test(tests, a_refusal_names_the_rule_and_a_code_that_works, 0, LENGTH(refusals));
    tcase_add_loop_test(tests, damaged_names_and_coefficients_load_or_are_refused, 0, 10);
    tcase_add_loop_test(tests, the_choice_suits_the_nodes, 0, LENGTH(choices));
    tcase_add_test(tests, a_code_wider_than_the_pool_is_refused);
}
