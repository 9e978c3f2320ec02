/* Snapshots' names, and which of them `prune` keeps. */
#include <errno.h>
#include <stdio.h>

#include "base/util.h"
#include "fs/snapshot/name.h"
#include "fs/snapshot/retention.h"
#include "tests/support/harness.h"

#define HOUR ((time_t)3600)
#define NEWEST 1767529800 /* Sunday, 4 January 2026, 12:30 UTC */

static void names_are_checked(uint64_t seed)
{
    static const char *const GOOD[] = {"a", "before upgrade", "größe", "..a", "@GMT-x", "a-"};
    static const char *const BAD[] = {"",     ".",       "..",   "a/b",      "../a",
                                      "a\\b", "-a",      " a",   "a ",       "a\n",
                                      "\t",   "\033[2J", "\xff", "\xc2\x9b", "a\xe2\x80\xa8"};
    char longest[SNAPSHOT_MAX_NAME + 2] = {0};

    (void)seed;
    for (size_t i = 0; i < LENGTH(GOOD); i++)
        must(snapshot_name_check(GOOD[i], NULL));
    for (size_t i = 0; i < LENGTH(BAD); i++)
        expect(snapshot_name_check(BAD[i], NULL) == -EINVAL, "bad name %zu is taken", i);
    must(snapshot_name_check(memset(longest, 'n', SNAPSHOT_MAX_NAME), NULL));
    longest[SNAPSHOT_MAX_NAME] = 'n';
    expect(snapshot_name_check(longest, NULL) == -EINVAL, "a name that is too long is taken");
}

/* Of a snapshot every `interval`, going back from NEWEST. */
static void expect_kept(const char *rules, time_t interval, const char *expected)
{
    struct retention retention;
    char kept[512] = "";

    must(retention_parse(rules, &retention, NULL));
    for (time_t when = NEWEST; when > NEWEST - 1000 * interval; when -= interval)
        if (retention_keeps(&retention, when))
            snprintf(kept + strlen(kept), sizeof kept - strlen(kept), "%.16s ",
                     snapshot_name_for(when).text + strlen("@GMT-"));
    expect(strcmp(kept, expected) == 0, "%s keeps %s", rules, kept);
}

static void the_newest_of_each_period_is_kept(uint64_t seed)
{
    (void)seed;
    expect_kept("last=2", 60, "2026.01.04-12.30 2026.01.04-12.29 ");
    expect_kept("hourly=3", 60, "2026.01.04-12.30 2026.01.04-11.59 2026.01.04-10.59 ");
    expect_kept("daily=2", HOUR, "2026.01.04-12.30 2026.01.03-23.30 ");
    expect_kept("weekly=2", HOUR, "2026.01.04-12.30 2025.12.28-23.30 ");
    expect_kept("monthly=3", HOUR, "2026.01.04-12.30 2025.12.31-23.30 2025.11.30-23.30 ");
    expect_kept("yearly=5", HOUR, "2026.01.04-12.30 2025.12.31-23.30 ");
    expect_kept("Hourly = 2, daily=2", HOUR, "2026.01.04-12.30 2026.01.04-11.30 2026.01.03-23.30 ");
    expect_kept("hourly=0", HOUR, "");
}

static void periods_without_a_snapshot_do_not_count(uint64_t seed)
{
    (void)seed;
    expect_kept("hourly=2", 240 * HOUR, "2026.01.04-12.30 2025.12.25-12.30 ");
}

static void bad_rules_are_refused(uint64_t seed)
{
    static const char *const BAD[] = {"",
                                      "7",
                                      "daily",
                                      "daily=",
                                      "daily=-1",
                                      "daily=1x",
                                      "daily=1,",
                                      "dayly=1",
                                      "daily=1.5",
                                      "daily=1,daily=2",
                                      "daily=1 weekly=2",
                                      "last=9999999999"};
    struct retention retention;

    (void)seed;
    for (size_t i = 0; i < LENGTH(BAD); i++)
        expect(retention_parse(BAD[i], &retention, NULL) == -EINVAL, "'%s' is taken", BAD[i]);
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {
        {"names_are_checked", names_are_checked},
        {"the_newest_of_each_period_is_kept", the_newest_of_each_period_is_kept},
        {"periods_without_a_snapshot_do_not_count", periods_without_a_snapshot_do_not_count},
        {"bad_rules_are_refused", bad_rules_are_refused},
    };
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
