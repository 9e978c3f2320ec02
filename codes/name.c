#include "codes/name.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/util.h"

#define BLANKS " \t"

enum {
    HUGE_PARAMETER = 999999,
    MAX_NEIGHBOURS = 500000, /* shapes that are measured around one centre */
    MAX_CENTRES = 8,
    MAX_SLOW_SEARCHES = 2,
};

static const struct family *const families[] = {
    &family_rs,   &family_rdp,   &family_evenodd,  &family_star, &family_xcode, &family_clay,
    &family_less, &family_miser, &family_hadamard, &family_mbcr, &family_twin,  &family_rack,
};

static unsigned key_count(const struct family *family)
{
    unsigned count = 0;
    while (count < MAX_PARAMETERS && family->keys[count])
        count++;
    return count;
}

/* How many parameters are written as K+M instead of as key=value. */
static unsigned unnamed_count(const struct family *family)
{
    return strcmp(family->keys[0], "K") ? 0 : 2;
}

const char *name_skip_blanks(const char *text)
{
    return text + strspn(text, BLANKS);
}

/*
 * Each take_...() moves past what it recognises and the blanks after it, and otherwise leaves the
 * text alone.
 */
static bool take_char(const char **text, char wanted)
{
    if (**text != wanted)
        return false;
    *text = name_skip_blanks(*text + 1);
    return true;
}

static bool take_word(const char **text, const char *word)
{
    size_t length = strcspn(*text, ":,=" BLANKS);
    if (length != strlen(word) || strncasecmp(*text, word, length) != 0)
        return false;
    *text = name_skip_blanks(*text + length);
    return true;
}

static bool take_number(const char **text, unsigned *number)
{
    const char *start = *text;
    for (*number = 0; **text >= '0' && **text <= '9'; ++*text)
        *number = MIN(*number * 10 + (unsigned)(**text - '0'), HUGE_PARAMETER);
    if (*text == start)
        return false;
    *text = name_skip_blanks(*text);
    return true;
}

static const struct family *take_family(const char **text)
{
    for (size_t i = 0; i < LENGTH(families); i++)
        if (take_word(text, families[i]->name))
            return families[i];
    return NULL;
}

static bool take_setting(const char **text, const struct family *family,
                         struct parameters *parameters)
{
    if (family->takes_base && !parameters->base && take_word(text, "base")) {
        parameters->base = take_char(text, '=') ? take_family(text) : NULL;
        return parameters->base && parameters->base->can_be_base;
    }
    for (unsigned i = unnamed_count(family); i < key_count(family); i++)
        if (parameters->value[i] == PARAMETER_UNSET && take_word(text, family->keys[i]))
            return take_char(text, '=') && take_number(text, &parameters->value[i]);
    return false;
}

static bool parse_parameters(const char *text, const struct family *family,
                             struct parameters *parameters)
{
    *parameters = (struct parameters){0};
    for (unsigned i = 0; i < key_count(family); i++)
        parameters->value[i] = PARAMETER_UNSET;

    bool good = take_char(&text, ':');
    if (good && unnamed_count(family))
        good = take_number(&text, &parameters->value[DATA_COLUMNS]) && take_char(&text, '+') &&
               take_number(&text, &parameters->value[PARITY_COLUMNS]);
    else if (good)
        good = take_setting(&text, family, parameters);
    while (good && *text)
        good = take_char(&text, ',') && take_setting(&text, family, parameters);

    if (good && family->set_defaults)
        family->set_defaults(parameters);
    for (unsigned i = 0; i < key_count(family); i++)
        good = good && parameters->value[i] != PARAMETER_UNSET;
    return good;
}

bool name_is_auto(const char *name)
{
    const char *text = name_skip_blanks(name);
    return take_word(&text, "auto") && !*text;
}

int name_parse(const char *name, const struct family **family, struct parameters *parameters,
               struct error *error)
{
    const char *text = name_skip_blanks(name);
    *family = take_family(&text);
    if (!*family) {
        fail(error, -EINVAL, "'%.100s' is not a code. Write one like clay:4+2; the families are",
             name);
        for (size_t i = 0; i < LENGTH(families); i++)
            error_append(error, "%s %s", i ? "," : "", families[i]->name);
        return -EINVAL;
    }
    if (parse_parameters(text, *family, parameters))
        return 0;
    fail(error, -EINVAL, "'%.100s' is not a code. Write %s, such as %s", name, (*family)->syntax,
         (*family)->example);
    return -EINVAL;
}

void name_format(const struct family *family, const struct parameters *parameters,
                 char name[CODE_MAX_NAME])
{
    /* Six keys with numbers up to HUGE_PARAMETER fit with room to spare. */
    char *at = name, *end = name + CODE_MAX_NAME;
    at += snprintf(at, end - at, "%s", family->name);
    for (unsigned i = 0; i < key_count(family); i++) {
        if (i < unnamed_count(family))
            at += snprintf(at, end - at, "%c%u", i ? '+' : ':', parameters->value[i]);
        else
            at += snprintf(at, end - at, "%c%s=%u", i ? ',' : ':', family->keys[i],
                           parameters->value[i]);
    }
    if (parameters->base)
        snprintf(at, end - at, ",base=%s", parameters->base->name);
}

int name_measure(const struct family *family, const struct parameters *parameters,
                 struct code_shape *shape, struct error *error)
{
    for (unsigned i = 0; i < key_count(family); i++) {
        if (!parameters->value[i])
            return fail(error, -EINVAL, "%s must be at least 1", family->keys[i]);
        if (parameters->value[i] > CODE_MAX_COLUMNS)
            return fail(error, -EINVAL, "%s is too large: a stripe has at most %d columns",
                        family->keys[i], CODE_MAX_COLUMNS);
    }

    int status = family->measure(parameters, shape, error);
    if (status)
        return status;
    if (shape->columns > CODE_MAX_COLUMNS)
        return fail(error, -EINVAL, "a stripe has at most %d columns, not %u", CODE_MAX_COLUMNS,
                    shape->columns);
    if (shape->tolerates > CODE_MAX_TOLERANCE)
        return fail(error, -EINVAL, "a code may tolerate at most %d losses, not %u",
                    CODE_MAX_TOLERANCE, shape->tolerates);
    return 0;
}

struct neighbourhood {
    const struct family *family;
    struct parameters centre, candidate;
    unsigned budget; /* of shapes to measure */
    unsigned slow_searches;
};

static bool candidate_works(struct neighbourhood *near)
{
    struct code_shape shape;
    near->budget--;
    if (name_measure(near->family, &near->candidate, &shape, NULL))
        return false;
    if (!near->family->search)
        return true;

    struct code *code = NULL;
    if (near->family->slow_search) {
        near->slow_searches++;
        near->budget = 0; /* if this one fails, its neighbours are likely to */
    }
    int status = code_construct(near->family, &near->candidate, &code, NULL);
    code_free(code);
    return !status;
}

/*
 * Tries every way to move the parameters below `keys` by `distance` in all. The first parameter
 * moves soonest, so that K changes before M, and down before up, so that the same nodes suffice.
 */
static bool try_distance(struct neighbourhood *near, unsigned keys, unsigned distance)
{
    if (!keys)
        return candidate_works(near);

    unsigned key = keys - 1, centre = near->centre.value[key];
    for (unsigned move = key ? 0 : distance; move <= distance && near->budget; move++) {
        near->candidate.value[key] = centre - move;
        if (move < centre && try_distance(near, key, distance - move))
            return true;
        near->candidate.value[key] = centre + move;
        if (move && centre + move <= CODE_MAX_COLUMNS && near->budget &&
            try_distance(near, key, distance - move))
            return true;
    }
    return false;
}

static bool try_around_centre(struct neighbourhood *near, unsigned first_distance)
{
    unsigned keys = key_count(near->family);
    near->budget = MAX_NEIGHBOURS;
    for (unsigned distance = first_distance; distance < keys * CODE_MAX_COLUMNS; distance++)
        if (try_distance(near, keys, distance))
            return true;
    return false;
}

bool name_nearest(const struct family *family, const struct parameters *parameters,
                  char name[CODE_MAX_NAME])
{
    struct neighbourhood near = {.family = family, .centre = *parameters, .candidate = *parameters};
    for (unsigned i = 0; i < key_count(family); i++)
        near.centre.value[i] = clamp(parameters->value[i], 1, CODE_MAX_COLUMNS);

    for (unsigned round = 0; round < MAX_CENTRES && near.slow_searches < MAX_SLOW_SEARCHES;
         round++) {
        bool refused = !memcmp(near.centre.value, parameters->value, sizeof parameters->value);
        if (try_around_centre(&near, refused)) {
            name_format(family, &near.candidate, name);
            return round == 0;
        }
        for (unsigned i = 0; i < key_count(family); i++)
            near.centre.value[i] = divide_up(3 * near.centre.value[i], 4);
    }
    snprintf(name, CODE_MAX_NAME, "%s", family->example);
    return false;
}
