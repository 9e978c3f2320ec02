/* `mendfs explain` and `mendfs codes`, run as a user would. MENDFS is the program's path. */
#include <jansson.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>

#include "tests/unit/codes/fixture.h"
#include "tests/unit/codes/repair_figures.h"

struct outcome {
    int status;
    char text[1 << 16]; /* standard output and error */
};

/* The arguments are as for a shell. The result lasts until the next call. */
__attribute__((format(printf, 1, 2))) static const struct outcome *run(const char *format, ...)
{
    static struct outcome outcome;
    char words[256], command[300];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(words, sizeof words, format, arguments);
    va_end(arguments);
    snprintf(command, sizeof command, "\"$MENDFS\" %s 2>&1", words);

    FILE *output = popen(command, "re");
    ck_assert_ptr_nonnull(output);
    outcome.text[fread(outcome.text, 1, sizeof outcome.text - 1, output)] = '\0';
    int status = pclose(output);
    EXPECT(WIFEXITED(status), "mendfs %s was killed", words);
    outcome.status = WEXITSTATUS(status);
    return &outcome;
}

static json_t *parse(const struct outcome *outcome)
{
    json_t *root = json_loads(outcome->text, 0, NULL);
    EXPECT(!outcome->status && root, "%.1000s", outcome->text);
    return root;
}

static double number_at(const json_t *object, const char *key)
{
    EXPECT(json_is_number(json_object_get(object, key)), "no number for %s", key);
    return json_number_value(json_object_get(object, key));
}

static const json_t *find(const json_t *list, const char *key, const char *value)
{
    size_t i = 0;
    while (i < json_array_size(list) &&
           strcmp(json_string_value(json_object_get(json_array_get(list, i), key)), value) != 0)
        i++;
    EXPECT(i < json_array_size(list), "no %s is %s", key, value);
    return json_array_get(list, i);
}

START_TEST(explain_gives_each_figure)
{
    const struct figure *figure = &figures[_i];
    char lost[64], want[16] = "", *end = lost;
    FOR_COLUMNS (column, figure->lost)
        end += snprintf(end, lost + sizeof lost - end, "%s%u", end == lost ? "" : ",", column);
    if (figure->scope == FIRST_ONLY)
        snprintf(want, sizeof want, "--want %u", columns_first(figure->lost));

    json_t *root = parse(run("explain %s --lost %s %s --json", figure->code, lost, want));
    const json_t *plan =
        find(json_object_get(root, "plans"), "method", method_name(figure->method));
    ck_assert_double_eq(number_at(root, "alpha"), figure->alpha);
    ck_assert_double_eq(number_at(root, "data"), figure->data);
    ck_assert_double_le(number_at(plan, "disk"), figure->disk);
    ck_assert_double_le(number_at(plan, figure->scope == ACROSS_RACKS ? "cross_rack" : "link"),
                        figure->link);
    ck_assert_double_gt(number_at(plan, "seeks"), 0);
    json_decref(root);
}
END_TEST

static const struct {
    const char *arguments;
    int status;
    const char *says;
} runs[] = {
    {"explain clay:4+2 --lost 0", 0, "The array plan wins on disk time."},
    {"explain ' CLAY : 4+2' --lost '0, 1' --minimize LINK", 0, "clay:4+2\n"},
    {"explain clay:10+4 --lost 0", 0, "64 read, in 64 runs"},
    {"explain rs:49+15 --lost 63", 0, "is the only one that applies"},
    {"explain hadamard:4+2 --lost 0", 0, "It saves link traffic, but no disk reads."},
    {"explain twin:k=3,n0=4,n1=5 --lost 3", 0, "ties on disk time, and wins on link traffic"},
    {"explain rs:4+2 --lost 0,1 --minimise cross-rack", 0, "wins on its busiest node"},
    {"explain rs:4+2 --lost 0 --method twin", 0, "No twin plan applies"},
    {"explain 4+2 --lost 0 --rotating", 0, "less:4+2"},
    {"explain rack:n=8,k=4,racks=4,d=2,f=2,e=2 --lost 0,2", 0, "gather"},
    {"explain hadamard:4+2 --lost 0", 0, "`mendfs serve`, the cooperative plan wins"},
    {"explain hadamard:4+2 --lost 0 --link-rate 10M", 0, "link for 1000 ms a stripe"},
    {"explain hadamard:4+2 --lost 0 --link-rate 1T", 0, "ties on time, and wins on link traffic"},
    {"explain rs:4+2 --lost 0 --per-host 2", 0, "download      2 from helpers"},
    {"explain rs:4+2 --lost 0,1 --per-host 6", 0, "0.00 per byte rebuilt"},
    {"explain rs:4+2 --lost 0", 0, "clay:4+2                       2.50 per byte rebuilt"},
    {"explain rs:4+2 --lost 0 --per-host 0", 2, "--per-host takes a number"},
    {"explain rs:4+2 --lost 0 --link-rate fast", 2, "'fast'"},
    {"codes --nodes 6", 0, "mbcr:n=6,k=4,d=5,t=1           1.00 per byte rebuilt"},
    {"explain --help", 0, "Example:"},
    {"explain rs:4+2 --lost 0,1,2", 1, "it tolerates 2"},
    {"explain", 2, "name a code"},
    {"explain auto --lost 0", 2, "depends on the pool"},
    {"explain raid6 --lost 0", 2, "depends on the pool"},
    {"explain raid7 --lost 0", 2, "is not a code"},
    {"explain xcode:4+2 --lost 0", 2, "The nearest code that works is xcode:3+2"},
    {"explain rs:4+2", 2, "say which columns are lost"},
    {"explain rs:4+2 --lost 6", 2, "no column 6"},
    {"explain rs:4+2 --lost 99999999999999999999", 2, "no column"},
    {"explain rs:4+2 --lost -1", 2, "takes column numbers"},
    {"explain rs:4+2 --lost 0,", 2, "takes column numbers"},
    {"explain rs:4+2 --lost 0,0", 2, "twice"},
    {"explain rs:4+2 --lost 0 1", 2, "unexpected argument '1'"},
    {"explain rs:4+2 --lost 0 --lost 1", 2, "give --lost once"},
    {"explain rs:4+2 --lost 0 --want 1", 2, "which is not lost"},
    {"explain rs:4+2 --lost 0 --minimise cost", 2, "is not a cost"},
    {"codes --nodes 2", 0, "rs:1+1"},
    {"codes --nodes 8 --racks 4", 0, "rack:n=8,"},
    {"codes --help", 0, "Example:"},
    {"codes --nodes 3 --svg /dev/null/plot.svg", 1, "cannot write"},
    {"codes", 2, "say how many nodes"},
    {"codes --nodes 1", 2, "at least 2 nodes"},
    {"codes --nodes six", 2, "takes a number"},
    {"codes --nodes 6 --tolerate 6", 2, "at most 5 losses"},
    {"codes --nodes 6 --racks 4", 2, "divide the 6 nodes"},
};

START_TEST(a_command_answers_in_80_columns_or_says_what_is_wrong)
{
    const struct outcome *outcome = run("%s", runs[_i].arguments);
    EXPECT(outcome->status == runs[_i].status && strstr(outcome->text, runs[_i].says),
           "mendfs %s gave %d: %.1000s", runs[_i].arguments, outcome->status, outcome->text);
    for (const char *line = outcome->text; !outcome->status && *line; line += *line == '\n') {
        size_t width = strcspn(line, "\n");
        EXPECT(width <= 80, "too wide: %.*s", (int)width, line);
        line += width;
    }
}
END_TEST

START_TEST(codes_puts_clay_on_the_bound_and_reed_solomon_above_it)
{
    json_t *root = parse(run("codes --nodes 6 --json"));
    const json_t *clay = find(json_object_get(root, "codes"), "code", "clay:4+2");
    const json_t *rs = find(json_object_get(root, "codes"), "code", "rs:4+2");
    ck_assert_double_eq(number_at(json_object_get(clay, "one_lost"), "disk"), 2.5);
    ck_assert_double_eq(number_at(json_object_get(rs, "one_lost"), "disk"), 4);
    ck_assert_double_eq_tol(number_at(clay, "over_bound"), 1, 1e-6);
    ck_assert_double_eq_tol(number_at(rs, "over_bound"), 1.6, 1e-6);
    json_decref(root);
}
END_TEST

START_TEST(the_plot_has_three_bounds_and_labels_the_codes)
{
    static const char *const parts[] = {"cut-set bound</text>", "cooperative bound</text>",
                                        "rack-aware bound</text>", "clay:4+2", "</svg>\n"};
    const struct outcome *outcome = run("codes --nodes 6 --racks 3 --svg /dev/stdout");
    ck_assert_int_eq(outcome->status, 0);
    for (size_t i = 0; i < LENGTH(parts); i++)
        EXPECT(strstr(outcome->text, parts[i]), "the plot lacks %s", parts[i]);
    ck_assert(!strstr(outcome->text, "nan") && !strstr(outcome->text, "inf"));
}
END_TEST

int main(void)
{
    Suite *suite = suite_create("explain and codes");
    TCase *tests = tcase_create("commands");
    tcase_set_timeout(tests, 120);
    tcase_add_loop_test(tests, explain_gives_each_figure, 0, LENGTH(figures));
    tcase_add_loop_test(tests, a_command_answers_in_80_columns_or_says_what_is_wrong, 0,
                        LENGTH(runs));
    tcase_add_test(tests, codes_puts_clay_on_the_bound_and_reed_solomon_above_it);
    tcase_add_test(tests, the_plot_has_three_bounds_and_labels_the_codes);
    suite_add_tcase(suite, tests);

    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
