#include "fs/snapshot/retention.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define NO_PERIOD INT64_MIN
#define MOST_DIGITS 9
#define HOUR_SECONDS 3600
#define DAY_SECONDS 86400
#define EPOCH_WEEKDAY 3 /* days from a Monday to the first of 1970 */

static const char *const RULE_NAMES[PERIOD_COUNT] = {"last",   "hourly",  "daily",
                                                     "weekly", "monthly", "yearly"};

static const char *skip_spaces(const char *text)
{
    return text + strspn(text, " ");
}

static int period_named(const char *name, size_t length)
{
    for (int period = 0; period < PERIOD_COUNT; period++)
        if (strlen(RULE_NAMES[period]) == length &&
            strncasecmp(name, RULE_NAMES[period], length) == 0)
            return period;
    return -EINVAL;
}

/* Leaves `*text` at the comma or the end that follows the rule. */
static int parse_rule(const char **text, struct retention *out, struct error *error)
{
    const char *name = skip_spaces(*text);
    size_t length = strcspn(name, "=, ");
    const char *equals = skip_spaces(name + length);

    int period = period_named(name, length);
    if (period < 0)
        return fail(error, -EINVAL,
                    "--keep has no rule '%.*s'; there are last, hourly, daily, weekly, monthly "
                    "and yearly",
                    (int)length, name);
    if (out->rules[period].served == NO_PERIOD)
        return fail(error, -EINVAL, "--keep has %s twice", RULE_NAMES[period]);

    const char *count = *equals == '=' ? skip_spaces(equals + 1) : "";
    size_t digits = strspn(count, "0123456789");
    *text = skip_spaces(count + digits);
    if (digits == 0 || digits > MOST_DIGITS || (**text && **text != ','))
        return fail(error, -EINVAL, "--keep needs a count for %s, as in %s=7", RULE_NAMES[period],
                    RULE_NAMES[period]);
    out->rules[period] = (struct retention_rule){strtoull(count, NULL, 10), NO_PERIOD};
    return 0;
}

int retention_parse(const char *text, struct retention *out, struct error *error)
{
    *out = (struct retention){0};
    for (;; text++) {
        int result = parse_rule(&text, out, error);
        if (result < 0 || !*text)
            return result;
    }
}

static int64_t period_of(enum period period, time_t taken)
{
    struct tm utc = {0};

    gmtime_r(&taken, &utc);
    switch (period) {
    case PERIOD_HOUR:
        return taken / HOUR_SECONDS;
    case PERIOD_DAY:
        return taken / DAY_SECONDS;
    case PERIOD_WEEK:
        return (taken / DAY_SECONDS + EPOCH_WEEKDAY) / 7;
    case PERIOD_MONTH:
        return (int64_t)utc.tm_year * 12 + utc.tm_mon;
    default:
        return utc.tm_year;
    }
}

bool retention_keeps(struct retention *retention, time_t taken)
{
    bool kept = false;

    for (int period = 0; period < PERIOD_COUNT; period++) {
        struct retention_rule *rule = &retention->rules[period];
        int64_t current = period_of(period, taken);
        if (rule->left == 0 || (period != PERIOD_LAST && current == rule->served))
            continue;
        *rule = (struct retention_rule){rule->left - 1, current};
        kept = true;
    }
    return kept;
}
