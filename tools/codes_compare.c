#include "tools/codes_compare.h"

#include <errno.h>
#include <stdarg.h>
#include <string.h>

#include "base/util.h"
#include "codes/kernel.h"
#include "codes/survey.h"

static int survey(const struct comparison *comparison, const struct code *code, unsigned losses,
                  enum objective objective, struct repair_means *means)
{
    uint8_t domains[CODE_MAX_COLUMNS];
    unsigned per_rack = comparison->racks ? comparison->columns / comparison->racks : 1;
    for (unsigned column = 0; column < comparison->columns; column++)
        domains[column] = column / per_rack;
    struct scenario scenario = {.domains = domains, .preference.objective = objective};
    return survey_losses(code, &scenario, losses, means);
}

static int measure(const struct comparison *comparison, const struct code *code,
                   struct compared_code *entry)
{
    const struct code_shape *shape = code_shape(code);
    struct repair_means reading = {0}, sending = {0}, crossing = {0};
    int status =
        comparison->racks ? survey(comparison, code, 1, MINIMISE_CROSS_RACK, &crossing) : 0;

    *entry = (struct compared_code){.shape = *shape, .cross_rack = crossing.cross_rack};
    snprintf(entry->name, sizeof entry->name, "%s", code_name(code));
    for (unsigned losses = MIN(shape->tolerates, 2); !status && losses; losses--) {
        status = survey(comparison, code, losses, MINIMISE_DISK, &reading);
        if (!status)
            status = survey(comparison, code, losses, MINIMISE_LINK, &sending);
        entry->disk[losses - 1] = reading.disk;
        entry->link[losses - 1] = sending.link;
        entry->seeks = reading.seeks;
    }

    struct bound bound = {.data = (double)shape->data / shape->alpha,
                          .k = shape->columns - shape->tolerates,
                          .d = shape->columns - 1,
                          .together = 1};
    entry->over_bound = entry->link[0] / bound_traffic(&bound, 1);
    return status;
}

/* Adds the code if there is one by that name. Does nothing once `*status` is an error. */
__attribute__((format(printf, 3, 4))) static void try_code(struct comparison *comparison,
                                                           int *status, const char *format, ...)
{
    char name[CODE_MAX_NAME];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(name, sizeof name, format, arguments);
    va_end(arguments);
    if (*status || comparison->count == COMPARISON_MAX_CODES)
        return;

    struct code *code;
    int created = code_create(name, &code, NULL);
    if (!created)
        *status = measure(comparison, code, &comparison->codes[comparison->count++]);
    else if (created != -EINVAL)
        *status = created;
    code_free(code);
}

int comparison_run(struct comparison *comparison, struct error *error)
{
    static const char *const mds_families[] = {"rs",    "rdp",  "evenodd", "star",
                                               "xcode", "clay", "miser",   "hadamard"};
    unsigned n = comparison->columns, m = comparison->tolerates, k = n - m;
    unsigned racks = comparison->racks;
    const struct kernel *kernel;
    int status = kernel_default(&kernel, error);
    if (status)
        return status;

    for (size_t i = 0; i < LENGTH(mds_families); i++)
        try_code(comparison, &status, "%s:%u+%u", mds_families[i], k, m);
    for (unsigned alpha = 2; alpha <= m; alpha++)
        try_code(comparison, &status, "less:%u+%u,alpha=%u", k, m, alpha);
    for (unsigned t = 1; t <= 2; t++)
        try_code(comparison, &status, "mbcr:n=%u,k=%u,d=%u,t=%u", n, k, n - t, t);
    try_code(comparison, &status, "twin:k=%u,n0=%u,n1=%u", (k + 1) / 2, n - n / 2, n / 2);
    for (unsigned f = 1; f <= 2 && f < racks; f++)
        try_code(comparison, &status, "rack:n=%u,k=%u,racks=%u,d=%u,f=%u,e=%u", n, k, racks,
                 racks - f, f, f);
    return status ? fail(error, status, "%s", strerror(-status)) : 0;
}
