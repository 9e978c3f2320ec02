#include "backend/repair/targets.h"

static void current_places(const struct stripe *stripe, struct place *places)
{
    for (unsigned i = 0; i < stripe->codec->shape->columns; i++)
        places[i] = stripe->columns[i].place;
}

/* `places` has the stripe's columns as they will be. `others` is scratch space. */
static struct vacancy vacancy_for(const struct stripe *stripe, const struct place *places,
                                  unsigned column, struct place *others)
{
    unsigned columns = stripe->codec->shape->columns;

    memcpy(others, places, columns * sizeof *places);
    others[column] = others[columns - 1];
    return (struct vacancy){.others = others,
                            .other_count = columns - 1,
                            .domain_limit = slots_domain_limit(stripe->roster, stripe->codec->code),
                            .successor_of = places[column].node,
                            .only = -1};
}

enum need {
    NEED_NOTHING,
    NEED_REWRITE,
    NEED_SUCCESSOR,
    NEED_ANY_NODE
};

/* An absent node may be back in a moment, so it is waited for, unless one more loss is too many. */
static enum need need_of(const struct stripe *stripe, unsigned column,
                         const struct target_rules *rules)
{
    unsigned index = stripe->columns[column].place.node;
    unsigned lost = __builtin_popcountll(stripe_lost_columns(stripe));
    bool urgent = lost >= stripe->codec->shape->tolerates;
    struct node_state node = roster_node(stripe->roster, index);

    if (node.role == ROLE_LEAVING) {
        bool awaited = node.successor >= 0 && !node_is_online(stripe->roster, node.successor) &&
                       !bitset_has(rules->overdue.bits, node.successor);
        return awaited && !urgent ? NEED_SUCCESSOR : NEED_ANY_NODE;
    }
    if (node.online)
        return stripe->columns[column].missing ? NEED_REWRITE : NEED_NOTHING;
    return urgent || bitset_has(rules->overdue.bits, index) ? NEED_ANY_NODE : NEED_NOTHING;
}

/* With `given`, a new slot is taken and counted there, and replaces the column's in `targets`. */
static enum prospect find_target(const struct stripe *stripe, unsigned column,
                                 const struct target_rules *rules, uint32_t *given,
                                 struct place *targets)
{
    enum need need = need_of(stripe, column, rules);
    if (need < NEED_SUCCESSOR)
        return need == NEED_REWRITE ? PROSPECT_PLACE : PROSPECT_NO_NODE;

    /* A copy goes no faster than the one node that it comes from, so it need not be spread. */
    bool lost = !node_is_online(stripe->roster, targets[column].node);
    struct place others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_for(stripe, targets, column, others);
    vacancy.successor_only = need == NEED_SUCCESSOR;
    vacancy.successor_is_equal = lost && rules->spread;
    vacancy.given = lost ? rules->given : NULL;
    vacancy.keep_free = rules->keep_free;
    vacancy.keep_for = stripes_default_codec(stripe->owner)->code;

    enum prospect prospect = slots_prospect(stripe->roster, &vacancy);
    if (!given || prospect != PROSPECT_PLACE)
        return prospect;
    if (slots_place_one(stripe->roster, &vacancy, &targets[column]) < 0)
        return PROSPECT_NO_ROOM;
    given[targets[column].node] += lost;
    return PROSPECT_PLACE;
}

static struct rebuild_work find_targets(const struct stripe *stripe,
                                        const struct target_rules *rules, uint32_t *given,
                                        struct place *targets)
{
    struct rebuild_work work = {0};

    current_places(stripe, targets);
    for (unsigned i = 0; i < stripe->codec->shape->columns; i++) {
        enum prospect prospect = find_target(stripe, i, rules, given, targets);

        /* With nowhere to go, a column on a leaving node is at least made whole there. */
        if (prospect == PROSPECT_PLACE ||
            (stripe->columns[i].missing && node_is_online(stripe->roster, targets[i].node)))
            work.ready |= UINT64_C(1) << i;
        if (prospect == PROSPECT_NO_ROOM)
            work.without_room |= UINT64_C(1) << i;
    }
    return work;
}

struct rebuild_work targets_look(const struct stripe *stripe, const struct target_rules *rules)
{
    struct place targets[CODE_MAX_COLUMNS];
    return find_targets(stripe, rules, NULL, targets);
}

struct rebuild_work targets_take(const struct stripe *stripe, struct target_rules *rules,
                                 struct place *targets)
{
    return find_targets(stripe, rules, rules->given, targets);
}

/* Both arrays are filled in, and the vacancy refers to `others`. */
static struct vacancy vacancy_on(const struct stripe *stripe, unsigned column, unsigned node,
                                 struct place *targets, struct place *others)
{
    current_places(stripe, targets);
    struct vacancy vacancy = vacancy_for(stripe, targets, column, others);
    vacancy.successor_of = -1;
    vacancy.only = (int)node;
    return vacancy;
}

bool targets_may_move(const struct stripe *stripe, unsigned column, unsigned node)
{
    struct place targets[CODE_MAX_COLUMNS], others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_on(stripe, column, node, targets, others);

    return slots_prospect(stripe->roster, &vacancy) != PROSPECT_NO_NODE;
}

bool targets_foresee(const struct stripe *stripe, unsigned column, struct place *places)
{
    struct place others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_for(stripe, places, column, others);
    int successor = roster_node(stripe->roster, places[column].node).successor;

    if (successor >= 0 && node_is_online(stripe->roster, successor)) {
        places[column].node = successor;
        return true;
    }
    for (vacancy.only = 0; vacancy.only < (int)roster_count(stripe->roster); vacancy.only++) {
        if (slots_prospect(stripe->roster, &vacancy) != PROSPECT_NO_NODE) {
            places[column].node = vacancy.only;
            return true;
        }
    }
    return false;
}

int targets_take_on(const struct stripe *stripe, unsigned column, unsigned node,
                    struct place *targets)
{
    struct place others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_on(stripe, column, node, targets, others);

    return slots_place_one(stripe->roster, &vacancy, &targets[column]);
}

int targets_take_another(const struct stripe *stripe, const struct place *places, unsigned column,
                         struct place *out)
{
    struct place others[CODE_MAX_COLUMNS];
    struct vacancy vacancy = vacancy_for(stripe, places, column, others);

    int result = slots_place_one(stripe->roster, &vacancy, out);
    if (result == 0 && (result = slots_reserve(stripe->roster, out, 1)) < 0)
        slots_release(stripe->roster, out, 1, false);
    return result;
}
