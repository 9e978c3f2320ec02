#include "base/text.h"

#include <ctype.h>
#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/clock.h"
#include "base/util.h"

static const char SIZE_LETTERS[] = "KMGTPE";

struct short_text size_text(uint64_t bytes)
{
    struct short_text out;
    double value = (double)bytes;
    int unit = -1;

    for (; value >= 1000; unit++)
        value /= 1024;
    if (unit < 0)
        snprintf(out.text, sizeof out.text, "%.0f B", value);
    else
        snprintf(out.text, sizeof out.text, "%.*f %ciB", value < 99.95, value, SIZE_LETTERS[unit]);
    return out;
}

struct short_text size_text_beside(uint64_t bytes, uint64_t other)
{
    struct short_text out = size_text(bytes);

    if (bytes != other && strcmp(out.text, size_text(other).text) == 0)
        snprintf(out.text, sizeof out.text, "%ju bytes", (uintmax_t)bytes);
    return out;
}

struct short_text duration_text(double seconds)
{
    struct short_text out;
    unsigned whole = (unsigned)MIN(MAX(seconds, 0), 1e9);

    if (whole < 60)
        snprintf(out.text, sizeof out.text, "%.*f s", whole < 10, MAX(seconds, 0));
    else if (whole < 3600)
        snprintf(out.text, sizeof out.text, "%u min %u s", whole / 60, whole % 60);
    else if (whole < 48 * 3600)
        snprintf(out.text, sizeof out.text, "%u h %u min", whole / 3600, whole / 60 % 60);
    else
        snprintf(out.text, sizeof out.text, "%u days", whole / (24 * 3600));
    return out;
}

struct short_text uuid_text(const uint8_t uuid[16])
{
    struct short_text out;
    char *at = out.text;

    for (int i = 0; i < 16; i++)
        at += sprintf(at, "%s%02x", i == 4 || i == 6 || i == 8 || i == 10 ? "-" : "", uuid[i]);
    return out;
}

/* Plain decimals only: strtod() would also take signs, exponents, hex and "nan". */
static const char *parse_decimal(const char *text, long double *value)
{
    long double scale = 1;
    bool digits = false, fraction = false;

    text += strspn(text, " ");
    for (*value = 0; isdigit((unsigned char)*text) || (*text == '.' && !fraction); text++) {
        if (*text == '.') {
            fraction = true;
            continue;
        }
        *value = *value * 10 + (*text - '0');
        scale *= fraction ? 10 : 1;
        digits = true;
    }
    *value /= scale;
    return digits ? text + strspn(text, " ") : NULL;
}

int parse_size(const char *text, uint64_t *bytes, struct error *error)
{
    long double value;
    const char *unit = parse_decimal(text, &value);
    const char *letter = unit && *unit ? strchr(SIZE_LETTERS, toupper((unsigned char)*unit)) : NULL;

    if (letter) {
        value *= (long double)(UINT64_C(1) << 10 * (letter - SIZE_LETTERS + 1));
        unit += 1 + (tolower((unsigned char)unit[1]) == 'i');
    }
    if (!unit || (*unit && strcasecmp(unit, "b") != 0))
        return fail(error, -EINVAL, "'%s' is not a size; write it like 512M, 10g or 1.5TiB", text);
    if (!(value < (long double)INT64_MAX))
        return fail(error, -ERANGE, "the size '%s' is too large", text);
    *bytes = (uint64_t)value;
    return 0;
}

int parse_duration(const char *text, uint64_t *duration, struct error *error)
{
    static const struct {
        const char *name;
        uint64_t length;
    } units[] = {{"", SECOND},         {"s", SECOND},        {"ms", MILLISECOND},
                 {"m", 60 * SECOND},   {"min", 60 * SECOND}, {"h", 3600 * SECOND},
                 {"d", 86400 * SECOND}};
    long double value;
    const char *unit = parse_decimal(text, &value);

    for (size_t i = 0; unit && i < LENGTH(units); i++) {
        if (strcasecmp(unit, units[i].name) == 0 && value * units[i].length < INT64_MAX / 2) {
            *duration = (uint64_t)(value * units[i].length);
            return 0;
        }
    }
    return fail(error, -EINVAL, "'%s' is not a duration; write it like 30, 500ms, 10m or 2h", text);
}

/* The length of the UTF-8 character at `at`, or 0 if there is none. */
static size_t decode_utf8(const uint8_t *at, uint32_t *point)
{
    static const uint32_t least[] = {0, 0, 0x80, 0x800, 0x10000};
    size_t length = *at < 0x80 ? 1 : *at < 0xc0 ? 0 : *at < 0xe0 ? 2 : *at < 0xf0 ? 3 : 4;

    *point = length == 1 ? *at : *at & (0xffU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((at[i] & 0xc0) != 0x80)
            return 0;
        *point = *point << 6 | (at[i] & 0x3f);
    }
    bool surrogate = *point >= 0xd800 && *point < 0xe000;
    return *point < least[length] || *point > 0x10ffff || surrogate ? 0 : length;
}

/* C0, C1, and the marks that reorder text on screen. */
static bool is_control(uint32_t point)
{
    return point < 0x20 || (point >= 0x7f && point < 0xa0) ||
           (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
}

char *text_escape(const char *bytes, enum escape what)
{
    char *escaped = malloc(4 * strlen(bytes) + 1);
    if (!escaped)
        return NULL;

    char *out = escaped;
    for (const uint8_t *at = (const uint8_t *)bytes; *at;) {
        uint32_t point;
        size_t length = decode_utf8(at, &point);
        bool ambiguous = at[0] == '\\' && at[1] == 'x';

        if (length == 0 || ambiguous || (what == ESCAPE_CONTROLS && is_control(point))) {
            out += sprintf(out, "\\x%02x", *at++);
        } else {
            out = mempcpy(out, at, length);
            at += length;
        }
    }
    *out = '\0';
    return escaped;
}

void text_unescape(char *text)
{
    char *out = text;

    while (*text) {
        if (text[0] == '\\' && text[1] == 'x' && isxdigit((unsigned char)text[2]) &&
            isxdigit((unsigned char)text[3])) {
            *out++ = (char)strtol((char[]){text[2], text[3], '\0'}, NULL, 16);
            text += 4;
        } else {
            *out++ = *text++;
        }
    }
    *out = '\0';
}

bool text_is_shell_word(const char *text)
{
    return *text && !text[strspn(text, SHELL_HARMLESS)];
}

void text_copy(char *to, size_t size, const char *from)
{
    snprintf(to, size, "%s", from);
}
