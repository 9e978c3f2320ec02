#include "backend/stripe/columns.h"

#define STRIPE_BATCH 256
#define COUNT_BATCH 16384

int columns_next(struct catalog *catalog, unsigned node, bool missing_only, uint32_t *slot,
                 uint64_t *stripe)
{
    static const char ALL[] =
        "SELECT slot, stripe FROM col WHERE node = ?1 AND slot >= ?2 ORDER BY slot";
    static const char MISSING[] = "SELECT slot, stripe FROM col INDEXED BY col_missing"
                                  " WHERE node = ?1 AND slot >= ?2 AND missing ORDER BY slot";
    int64_t row[2];

    int result = catalog_get(catalog, missing_only ? MISSING : ALL, ARGS(node, *slot), row);
    if (result < 0)
        return result;
    if (row[0] < *slot || row[0] > INT32_MAX)
        return -EUCLEAN;
    *slot = row[0];
    *stripe = row[1];
    return 0;
}

int columns_count_missing(struct catalog *catalog, unsigned node, int64_t *slot)
{
    static const char COUNT[] = "SELECT count(*), max(slot) FROM (SELECT slot FROM col"
                                " INDEXED BY col_missing WHERE node = ?1 AND slot >= ?2 AND missing"
                                " ORDER BY slot LIMIT ?3)";
    int64_t row[2];

    int result = catalog_get(catalog, COUNT, ARGS(node, *slot, COUNT_BATCH), row);
    if (result < 0 || row[0] == 0)
        return result;
    if (row[1] < *slot || row[1] > INT32_MAX)
        return -EUCLEAN;
    *slot = row[1] + 1;
    return (int)row[0];
}

int columns_find_crowded(struct catalog *catalog, const struct node_set *nodes, int most,
                         int64_t after, int64_t *last, number_list *out)
{
    _Static_assert(LENGTH(nodes->bits) == 2, "the query takes two words");
    int64_t first;

    int result = catalog_next(catalog, "SELECT stripe FROM col WHERE stripe > ?1 ORDER BY stripe",
                              ARGS(after), &first);
    if (result < 0)
        return result;

    *last = MIN(first, INT64_MAX - STRIPE_BATCH) + STRIPE_BATCH;
    return catalog_list(
        catalog,
        "SELECT stripe FROM col WHERE stripe BETWEEN ?1 AND ?2"
        " AND iif(node < 64, ?3, ?4) >> node % 64 & 1 GROUP BY stripe HAVING count(*) > ?5",
        ARGS(first, *last, nodes->bits[0], nodes->bits[1], most), out);
}
