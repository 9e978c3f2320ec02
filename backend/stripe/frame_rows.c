#include "backend/stripe/frame_rows.h"

static const char SCHEMA[] =
    "CREATE TABLE frame (stripe, position, length, start, size, level, live, basis,"
    "                    PRIMARY KEY (stripe, position)) WITHOUT ROWID;"
    "CREATE TABLE framed (stripe INTEGER PRIMARY KEY, code, padding, charge, estimate);"
    "CREATE INDEX framed_by_estimate ON framed (code, estimate);"
    "CREATE TABLE frame_total (id INTEGER PRIMARY KEY, live, charge, estimate);"
    "INSERT INTO frame_total VALUES (1, 0, 0, 0);";

int frames_prepare(struct catalog *catalog)
{
    if (frames_exist(catalog))
        return 0;
    catalog_count(catalog, COUNTER_READ_FEATURES, READ_FEATURE_FRAMES);
    return catalog_script(catalog, SCHEMA);
}

/* A row of `framed`. */
struct framed {
    int64_t code, charge, estimate;
};

static int get_framed(struct catalog *catalog, uint64_t stripe, struct framed *out)
{
    int64_t row[3];
    if (!frames_exist(catalog))
        return -ENOENT;

    int result = catalog_get(catalog, "SELECT code, charge, estimate FROM framed WHERE stripe = ?1",
                             ARGS(stripe), row);
    if (result < 0)
        return result;
    if ((uint64_t)row[0] >= MAX_CODES || ((uint64_t)row[1] | (uint64_t)row[2]) > UINT32_MAX)
        return -EUCLEAN;
    *out = (struct framed){row[0], row[1], row[2]};
    return 0;
}

/* Either table is enough to say so: the stored bytes must never pass for plain ones. */
static int is_framed(struct catalog *catalog, uint64_t stripe, const number_list *rows)
{
    return rows->count
               ? 1
               : catalog_any(catalog, "SELECT 1 FROM framed WHERE stripe = ?1", ARGS(stripe));
}

int frames_load(struct catalog *catalog, uint64_t stripe, uint32_t stored, struct frames **out)
{
    number_list rows = {0};

    *out = NULL;
    if (!frames_exist(catalog))
        return 0;
    int result = catalog_list(catalog,
                              "SELECT position, length, start, size, level FROM frame"
                              " WHERE stripe = ?1 ORDER BY position LIMIT ?2",
                              ARGS(stripe, MOST_FRAMES), &rows)
                     ?: is_framed(catalog, stripe, &rows);
    if (result > 0 && !(*out = frames_new(rows.count / FRAME_FIELDS)))
        result = -ENOMEM;
    for (size_t i = 0; *out && i < rows.count; i += FRAME_FIELDS)
        frames_add(*out, &rows.items[i], stored);
    free(rows.items);
    return MIN(result, 0);
}

int frames_insert(struct catalog *catalog, uint64_t stripe, const struct frame *frame,
                  uint32_t basis)
{
    int result = catalog_run(
        catalog, "INSERT OR IGNORE INTO framed SELECT id, code, 0, 0, 0 FROM stripe WHERE id = ?1",
        ARGS(stripe));
    if (result >= 0)
        result = catalog_run(catalog, "INSERT INTO frame VALUES (?1, ?2, ?3, ?4, ?5, ?6, 0, ?7)",
                             ARGS(stripe, frame->position, frame->length, frame->start, frame->size,
                                  frame->level, basis));
    return MIN(result, 0);
}

/* stripes_add_live() counts the plain bytes, so the code's counter is put right here. */
static int add_to_totals(struct catalog *catalog, unsigned code, struct frame_totals change)
{
    catalog_count(catalog, COUNTER_LIVE_BYTES + code, change.charge - change.live);
    int result = catalog_run(catalog,
                             "UPDATE frame_total SET live = live + ?1, charge = charge + ?2,"
                             " estimate = estimate + ?3 WHERE id = 1",
                             ARGS(change.live, change.charge, change.estimate));
    return MIN(result, 0);
}

static int add_to_stripe(struct catalog *catalog, uint64_t stripe, const struct framed *framed,
                         struct frame_totals change)
{
    change.charge = MAX(change.charge, -framed->charge);
    change.estimate = MAX(change.estimate, -framed->estimate);
    int result = catalog_run(
        catalog, "UPDATE framed SET charge = ?2, estimate = ?3 WHERE stripe = ?1",
        ARGS(stripe, framed->charge + change.charge, framed->estimate + change.estimate));
    return result < 0 ? result : add_to_totals(catalog, framed->code, change);
}

int frames_pad(struct catalog *catalog, uint64_t stripe, uint32_t bytes)
{
    struct framed framed;
    int result = bytes ? get_framed(catalog, stripe, &framed) : -ENOENT;
    if (result < 0)
        return result == -ENOENT ? 0 : result;

    result = catalog_run(catalog, "UPDATE framed SET padding = padding + ?2 WHERE stripe = ?1",
                         ARGS(stripe, bytes));
    if (result < 0)
        return result;
    return add_to_stripe(catalog, stripe, &framed, (struct frame_totals){0, bytes, bytes});
}

enum {
    POSITION,
    PLAIN,
    SIZE,
    LIVE,
    BASIS,
    USAGE_FIELDS
};

/* A row that makes no sense must not keep a file from being deleted. Its charge goes with its
 * stripe. */
static int change_frame(struct catalog *catalog, uint64_t stripe, const int64_t *row,
                        struct stripe_range range, int sign, struct frame_totals *change)
{
    for (unsigned field = PLAIN; field < USAGE_FIELDS; field++)
        if ((uint64_t)row[field] > FRAME_BYTES)
            return 0;
    if ((uint64_t)row[POSITION] > MOST_PLAIN_BYTES || row[BASIS] == 0)
        return 0;

    int64_t overlap = MIN(row[POSITION] + row[PLAIN], (int64_t)range.end) -
                      MAX(row[POSITION], (int64_t)range.start);
    int64_t was = row[LIVE], is = MIN(MAX(was + sign * overlap, 0), row[PLAIN]);

    change->charge += (int64_t)frame_charge(row[SIZE], is) - frame_charge(row[SIZE], was);
    change->estimate += (int64_t)frame_estimate(row[SIZE], is, row[BASIS]) -
                        frame_estimate(row[SIZE], was, row[BASIS]);
    int result =
        catalog_run(catalog, "UPDATE frame SET live = ?3 WHERE stripe = ?1 AND position = ?2",
                    ARGS(stripe, row[POSITION], is));
    return MIN(result, 0);
}

int frames_add_live(struct catalog *catalog, uint64_t stripe, struct stripe_range range, int sign)
{
    struct frame_totals change = {.live = sign * (int64_t)(range.end - range.start)};
    struct framed framed;
    number_list rows = {0};

    int result = get_framed(catalog, stripe, &framed);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    result = catalog_list(catalog,
                          "SELECT position, length, size, live, basis FROM frame WHERE stripe = ?1"
                          " AND position > ?2 - ?4 AND position < ?3 AND position + length > ?2",
                          ARGS(stripe, range.start, range.end, FRAME_BYTES), &rows);
    for (size_t i = 0; result == 0 && i < rows.count; i += USAGE_FIELDS)
        result = change_frame(catalog, stripe, &rows.items[i], range, sign, &change);
    free(rows.items);

    if (result == 0)
        result = add_to_stripe(catalog, stripe, &framed, change);
    return result < 0 ? result : (int)(rows.count / USAGE_FIELDS);
}

int frames_delete(struct catalog *catalog, uint64_t stripe)
{
    struct framed framed;
    int result = get_framed(catalog, stripe, &framed);
    if (result < 0)
        return result == -ENOENT ? 0 : result;

    struct frame_totals padding = {0, -framed.charge, -framed.estimate};
    if ((result = add_to_totals(catalog, framed.code, padding)) < 0 ||
        (result = catalog_run(catalog, "DELETE FROM framed WHERE stripe = ?1", ARGS(stripe))) < 0)
        return result;
    return catalog_run(catalog, "DELETE FROM frame WHERE stripe = ?1", ARGS(stripe));
}

int frames_list_emptiest(struct catalog *catalog, unsigned code, uint32_t most, unsigned count,
                         number_list *out)
{
    if (!frames_exist(catalog))
        return 0;
    return catalog_list(catalog,
                        "SELECT id, estimate FROM framed INDEXED BY framed_by_estimate"
                        " CROSS JOIN stripe ON id = framed.stripe"
                        " WHERE framed.code = ?1 AND estimate BETWEEN 1 AND ?2"
                        " AND live > 0 AND symbol_bytes > 0"
                        " AND NOT EXISTS (SELECT 1 FROM damage WHERE damage.stripe = +id)"
                        " ORDER BY estimate LIMIT ?3",
                        ARGS(code, most, count), out);
}

int64_t frames_charge(struct catalog *catalog, uint64_t stripe)
{
    struct framed framed;
    int result = get_framed(catalog, stripe, &framed);
    return result < 0 ? result : framed.charge;
}

int frames_totals(struct catalog *catalog, struct frame_totals *out)
{
    int64_t row[3] = {0};
    int result = 0;

    if (frames_exist(catalog))
        result = catalog_get(catalog, "SELECT live, charge, estimate FROM frame_total WHERE id = 1",
                             NO_ARGS, row);
    *out = (struct frame_totals){MAX(row[0], 0), MAX(row[1], 0), MAX(row[2], 0)};
    return result == -ENOENT ? -EUCLEAN : result;
}
