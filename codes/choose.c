#include "codes/choose.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/util.h"
#include "codes/name.h"
#include "codes/survey.h"

enum {
    MAX_AUTO_COLUMNS = 16, /* wider stripes save little space, and make every repair dearer */
    MIN_SYMBOL_BYTES = 4096,
};

struct contender {
    struct code *code;
    struct repair_means repair;
};

static const struct level {
    const char *name;
    unsigned parity; /* 0 for a copy on every node */
} LEVELS[] = {
    {"mirror", 0}, {"raid1", 0},  {"raid5", 1},  {"raid6", 2},
    {"raidz", 1},  {"raidz1", 1}, {"raidz2", 2}, {"raidz3", 3},
};

static const struct level *find_level(const char *name)
{
    for (const struct level *level = LEVELS; level < LEVELS + LENGTH(LEVELS); level++) {
        size_t length = strlen(level->name);
        if (strncasecmp(name, level->name, length) == 0 && !*name_skip_blanks(name + length))
            return level;
    }
    return NULL;
}

bool choice_follows_nodes(const char *name)
{
    name = name_skip_blanks(name);
    return name_is_auto(name) || find_level(name);
}

unsigned choice_tolerance(unsigned nodes)
{
    return nodes < 4 ? 1 : nodes <= 8 ? 2 : nodes <= 12 ? 3 : 4;
}

static struct parameters automatic_shape(unsigned nodes)
{
    unsigned m = choice_tolerance(nodes);
    return (struct parameters){.value = {MIN(nodes, MAX_AUTO_COLUMNS) - m, m}};
}

/* Replaces `best` if this is a code, suits the columns, and rebuilds faster. */
static int consider(const struct family *family, const struct parameters *parameters,
                    const struct choice_input *input, struct contender *best, struct error *error)
{
    struct code_shape shape;
    if (name_measure(family, parameters, &shape, NULL))
        return 0;
    size_t room = input->column_bytes + input->column_bytes / 8;
    if (shape.alpha > 1 && (size_t)shape.alpha * MIN_SYMBOL_BYTES > room)
        return 0;

    struct contender next = {0};
    struct scenario scenario = {.rotating = input->rotating, .column_bytes = input->column_bytes};
    int status = code_construct(family, parameters, &next.code, error);
    if (!status)
        status = survey_losses(next.code, &scenario, 1, &next.repair);

    /* Within the model's rounding, the family that came first stays. */
    if (!status && (!best->code || next.repair.time < best->repair.time * 0.999)) {
        code_free(best->code);
        *best = next;
        return 0;
    }
    code_free(next.code);
    return status == -EINVAL && best->code ? 0 : status;
}

static int pick_family(struct parameters shape, const struct choice_input *input,
                       struct contender *best, struct error *error)
{
    static const struct family *const families[] = {
        &family_rs, &family_clay, &family_rdp, &family_evenodd, &family_star, &family_xcode,
    };
    int status = 0;
    for (size_t i = 0; !status && i < LENGTH(families); i++)
        status = consider(families[i], &shape, input, best, error);
    for (unsigned alpha = 2; !status && alpha <= shape.value[PARITY_COLUMNS]; alpha++) {
        shape.value[2] = alpha;
        status = consider(&family_less, &shape, input, best, error);
    }
    return status;
}

static void give_reason(const struct contender *best, bool rotating, struct choice *out)
{
    const struct code *code = best->code;
    unsigned k = code->parameters.value[DATA_COLUMNS];
    if (code->family == &family_rs)
        snprintf(out->reason, sizeof out->reason,
                 "No other family of this shape would rebuild a node faster on these %s.",
                 rotating ? "rotating disks" : "devices");
    else
        snprintf(out->reason, sizeof out->reason,
                 "A rebuild reads %.3g bytes per byte, where Reed-Solomon reads %u: %s.",
                 best->repair.disk, k,
                 rotating ? "the fastest on rotating disks, seeks included"
                          : "the least of the families that fit");
}

static int choose_family(struct parameters shape, const struct choice_input *input,
                         struct choice *out, struct error *error)
{
    struct contender best = {0};
    int status = pick_family(shape, input, &best, error);
    if (status || !best.code) {
        code_free(best.code);
        return status == -EINVAL ? status : fail(error, -ENOMEM, "out of memory");
    }
    give_reason(&best, input->rotating, out);
    out->code = best.code;
    return 0;
}

static int choose_level(const struct level *level, const struct choice_input *input,
                        struct choice *out, struct error *error)
{
    unsigned columns = MIN(input->nodes, MAX_AUTO_COLUMNS), least = MAX(level->parity, 1) + 1;
    if (columns < least)
        return fail(error, -EINVAL, "%s needs at least %u nodes, but there %s only %u", level->name,
                    least, input->nodes == 1 ? "is" : "are", input->nodes);

    unsigned m = level->parity ? level->parity : columns - 1;
    return choose_family((struct parameters){.value = {columns - m, m}}, input, out, error);
}

/* A bare K+M is checked as rs:K+M, which exists for every shape that any family has. */
static int create_named(const char *name, bool bare, struct code **out, struct error *error)
{
    char full[2 * CODE_MAX_NAME];
    snprintf(full, sizeof full, "rs:%s", name);
    return code_create(bare ? full : name, out, error);
}

int code_choose(const char *name, const struct choice_input *input, struct choice *out,
                struct error *error)
{
    *out = (struct choice){0};
    name = name_skip_blanks(name);
    if (name_is_auto(name)) {
        if (input->nodes < 2)
            return fail(error, -EINVAL, "a pool needs at least 2 nodes to survive the loss of one");
        return choose_family(automatic_shape(input->nodes), input, out, error);
    }

    const struct level *level = find_level(name);
    if (level)
        return choose_level(level, input, out, error);

    struct code *code;
    bool bare = name[0] >= '0' && name[0] <= '9';
    int status = create_named(name, bare, &code, error);
    if (status)
        return status;

    if (code->shape.columns > input->nodes) {
        status = fail(error, -EINVAL, "%s needs %u nodes, but there %s only %u",
                      bare ? name : code->name, code->shape.columns,
                      input->nodes == 1 ? "is" : "are", input->nodes);
    } else if (bare) {
        status = choose_family(code->parameters, input, out, error);
    } else {
        out->code = code;
        return 0;
    }
    code_free(code);
    return status;
}
