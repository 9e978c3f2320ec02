#include "tools/advice.h"

#include <stdio.h>
#include <string.h>

#include "base/text.h"
#include "base/util.h"
#include "codes/survey.h"

/* Rivals of wider codes would take too long to plan for. */
#define MOST_COLUMNS 16
#define MOST_ALPHA 512

#define ROUNDING 0.001

static void keep_better(struct advised_code *best, const struct advised_code *next)
{
    bool as_little = next->sends < best->sends + ROUNDING;

    if (!*best->name || next->sends < best->sends - ROUNDING ||
        (as_little && next->usable > best->usable + ROUNDING))
        *best = *next;
}

void advice_consider(struct advice *advice, const char *name, const struct code_shape *shape,
                     double sends)
{
    struct advised_code code = {.sends = sends,
                                .usable = (double)shape->data / (shape->columns * shape->alpha)};

    text_copy(code.name, sizeof code.name, name);
    if (shape->data == (shape->columns - shape->tolerates) * shape->alpha)
        keep_better(&advice->of_full_space, &code);
    keep_better(&advice->of_all, &code);
}

static double weigh(struct advice *advice, const struct code *code, unsigned per_host)
{
    struct network network = network_of_hosts(per_host, (struct rates){0});
    struct scenario scenario = {
        .domains = network.hosts, .preference.objective = MINIMISE_LINK, .network = &network};
    struct repair_means means;

    if (survey_losses(code, &scenario, 1, &means))
        return 0;
    advice_consider(advice, code_name(code), code_shape(code), means.link);
    return means.link;
}

double advice_compare(struct advice *advice, const struct code *code, unsigned per_host)
{
    unsigned n = code_shape(code)->columns, m = code_shape(code)->tolerates, k = n - m;
    char rivals[3][CODE_MAX_NAME];
    double sends = weigh(advice, code, per_host);

    if (n > MOST_COLUMNS) {
        *advice = (struct advice){0};
        return sends;
    }
    snprintf(rivals[0], CODE_MAX_NAME, "rs:%u+%u", k, m);
    snprintf(rivals[1], CODE_MAX_NAME, "clay:%u+%u", k, m);
    snprintf(rivals[2], CODE_MAX_NAME, "mbcr:n=%u,k=%u,d=%u,t=1", n, k, n - 1);
    for (size_t i = 0; i < LENGTH(rivals); i++) {
        struct code *rival;
        if (code_create(rivals[i], &rival, NULL) == 0 && code_shape(rival)->alpha <= MOST_ALPHA)
            weigh(advice, rival, per_host);
        code_free(rival);
    }
    return sends;
}

static void print_code(const struct advised_code *code)
{
    printf("  %-30s %.2f per byte rebuilt, with %.0f%% usable\n", code->name, code->sends,
           100 * code->usable);
}

void advice_print(const struct advice *advice)
{
    if (!*advice->of_all.name)
        return;
    puts("On a slow network, with `mendfs serve` on the hosts, a repair sends least with:");
    if (*advice->of_full_space.name && strcmp(advice->of_full_space.name, advice->of_all.name) != 0)
        print_code(&advice->of_full_space);
    print_code(&advice->of_all);
}

static json_t *json_code(const struct advised_code *code)
{
    if (!*code->name)
        return json_null();
    return json_pack("{ss sf sf}", "code", code->name, "link", code->sends, "usable", code->usable);
}

json_t *advice_json(const struct advice *advice)
{
    return json_pack("{so so}", "full_space", json_code(&advice->of_full_space), "least_link",
                     json_code(&advice->of_all));
}
