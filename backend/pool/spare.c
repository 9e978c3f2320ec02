#include "backend/pool/spare.h"

/* A slot on each node, so that at most one stripe matters. */
static void list_nodes(const struct handover *handover, struct rooms *out)
{
    out->count = handover->count;
    for (unsigned i = 0; i < out->count; i++) {
        struct member member = handover_member(handover, i, 0);
        unsigned first = *member.domain ? 0 : i;

        while (strcmp(handover_member(handover, first, 0).domain, member.domain) != 0)
            first++;
        out->of[i] = 1;
        out->domain[i] = first;
    }
}

static int check_code(const struct code *code, const struct rooms *nodes, unsigned spare,
                      struct error *error)
{
    unsigned columns = code_shape(code)->columns, in_domain[MAX_NODES] = {0};
    if (columns + spare > nodes->count)
        return fail(error, -EINVAL,
                    "a code of %u columns with --spare-space %u needs %u nodes, but there are only "
                    "%u. Choose a narrower code, or leave --code out",
                    columns, spare, columns + spare, nodes->count);

    for (unsigned i = 0; i < nodes->count; i++)
        in_domain[nodes->domain[i]]++;
    struct footprint footprint = {columns, slots_limit_among(in_domain, nodes->count, code)};
    if (rooms_stripes_without(nodes, footprint, spare) == 0)
        return fail(error, -EINVAL,
                    "a failure domain gets at most %u of a stripe's %u columns, so the loss of %u "
                    "node%s could leave nowhere to rebuild. Choose a narrower code or less "
                    "--spare-space, or give the small domains more nodes",
                    footprint.domain_limit, columns, spare, spare == 1 ? "" : "s");
    return 0;
}

int spare_choose_code(const struct pool_spec *spec, const struct handover *handover,
                      struct choice_input input, struct choice *out, struct error *error)
{
    const char *name = spec->code ? spec->code : "auto";
    bool automatic = choice_follows_nodes(name);
    unsigned spare = spec->spare_space;
    struct rooms nodes;

    if (spare == 0)
        return code_choose(name, &input, out, error);
    if (spare >= input.nodes || input.nodes - spare < 2)
        return fail(error, -EINVAL,
                    "--spare-space %u needs at least %ju nodes, since a stripe takes 2 or more",
                    spare, (uintmax_t)spare + 2);

    /* The failure domains may call for a code that is narrower still. */
    list_nodes(handover, &nodes);
    for (input.nodes -= automatic ? spare : 0;; input.nodes--) {
        int result = code_choose(name, &input, out, error);
        if (result < 0)
            return result;
        result = check_code(out->code, &nodes, spare, error);
        if (result == 0)
            return 0;
        code_free(out->code);
        out->code = NULL;
        if (!automatic || input.nodes == 2)
            return result;
    }
}
