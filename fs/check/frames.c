#include "fs/check/frames.h"

/* The columns of a row after those of `struct frame`. */
enum {
    LIVE = FRAME_FIELDS,
    BASIS,
    ROW_FIELDS
};

bool frames_cover(const struct frames *frames, int64_t start, int64_t end)
{
    if (start < 0 || end > frames_end(frames))
        return false;

    const struct frame *frame = frames_find(frames, start);
    while (frame && frame_end(frame) < end)
        frame = frames_next(frames, frame);
    return frame;
}

/* How many bytes of the frame have an owner. Those before `*first` end before it. */
static uint32_t count_live(const holding_list *owners, size_t *first, const struct frame *frame)
{
    int64_t reach = frame->position, end = frame_end(frame), live = 0;

    while (*first < owners->count && owners->items[*first].end <= reach)
        ++*first;
    for (size_t i = *first; i < owners->count && owners->items[i].start < end && reach < end; i++) {
        int64_t from = MAX(owners->items[i].start, reach), to = MIN(owners->items[i].end, end);
        live += MAX(to - from, 0);
        reach = MAX(reach, to);
    }
    return live;
}

/* A row that no stripe could have says nothing about any bytes, so nothing is lost with it. */
static int audit_frame(struct audit *audit, int64_t stripe, const int64_t row[ROW_FIELDS],
                       const holding_list *owners, size_t *first, struct frame_totals *totals)
{
    struct frame frame;
    if (!frame_from_fields(row, UINT32_MAX, &frame))
        return audit_note(audit, BAD_FRAME, "DELETE FROM frame WHERE stripe = ?1 AND position = ?2",
                          ARGS(stripe, row[0]));

    uint32_t live = count_live(owners, first, &frame);
    uint32_t basis = row[BASIS] > 0 && row[BASIS] <= frame.length ? row[BASIS] : frame.length;
    totals->charge += frame_charge(frame.size, live);
    totals->estimate += frame_estimate(frame.size, live, basis);
    if (row[LIVE] == live && row[BASIS] == basis)
        return 0;
    return audit_note(audit, BAD_FRAME_COUNT,
                      "UPDATE frame SET live = ?3, basis = ?4 WHERE stripe = ?1 AND position = ?2",
                      ARGS(stripe, frame.position, live, basis));
}

/* Adds the stripe's padding to `due`, which has the totals of its frames. */
static int audit_summary(struct catalog *catalog, struct audit *audit, int64_t stripe, int64_t code,
                         struct frame_totals *due)
{
    int64_t row[4] = {-1};
    int result =
        catalog_get(catalog, "SELECT code, padding, charge, estimate FROM framed WHERE stripe = ?1",
                    ARGS(stripe), row);
    if (result < 0 && result != -ENOENT)
        return result;

    int64_t padding = row[1] >= 0 && row[1] <= INT32_MAX ? row[1] : 0;
    due->charge += padding;
    due->estimate += padding;
    if (row[0] == code && row[1] == padding && row[2] == due->charge && row[3] == due->estimate)
        return 0;
    return audit_note(audit, BAD_FRAME_COUNT,
                      "INSERT OR REPLACE INTO framed VALUES (?1, ?2, ?3, ?4, ?5)",
                      ARGS(stripe, code, padding, due->charge, due->estimate));
}

int64_t frames_audit_stripe(struct catalog *catalog, struct audit *audit, int64_t stripe,
                            int64_t code, const holding_list *owners)
{
    struct frame_totals due = {0};
    number_list rows = {0};
    size_t first = 0;

    int result = catalog_list(catalog,
                              "SELECT position, length, start, size, level, live, basis FROM frame"
                              " WHERE stripe = ?1 ORDER BY position",
                              ARGS(stripe), &rows);
    for (size_t i = 0; result == 0 && i < rows.count; i += ROW_FIELDS)
        result = audit_frame(audit, stripe, &rows.items[i], owners, &first, &due);
    free(rows.items);
    if (result < 0 || (result = audit_summary(catalog, audit, stripe, code, &due)) < 0)
        return result;

    audit->frame_totals.charge += due.charge;
    audit->frame_totals.estimate += due.estimate;
    return due.charge;
}

/* A new stripe could get the id of one that is gone, and its rows with it. */
static int find_strays(struct catalog *catalog, struct audit *audit, const char *query,
                       const char *fix)
{
    number_list strays = {0};
    int result = catalog_list(catalog, query, NO_ARGS, &strays);

    for (size_t i = 0; result == 0 && i < strays.count; i++)
        result = audit_note(audit, BAD_FRAME, fix, ARGS(strays.items[i]));
    free(strays.items);
    return result;
}

#define STRAYS_OF(table)                                                                 \
    "SELECT DISTINCT stripe FROM " table " WHERE stripe NOT IN (SELECT id FROM stripe)", \
        "DELETE FROM " table " WHERE stripe = ?1"

int frames_audit_rest(struct catalog *catalog, struct audit *audit)
{
    struct frame_totals due = audit->frame_totals;
    int result = find_strays(catalog, audit, STRAYS_OF("frame"))
                     ?: find_strays(catalog, audit, STRAYS_OF("framed"));
    if (result < 0)
        return result;

    result = catalog_any(catalog,
                         "SELECT 1 FROM frame_total"
                         " WHERE id = 1 AND live = ?1 AND charge = ?2 AND estimate = ?3",
                         ARGS(due.live, due.charge, due.estimate));
    if (result != 0)
        return MIN(result, 0);
    return audit_note(audit, BAD_FRAME_COUNT,
                      "INSERT OR REPLACE INTO frame_total VALUES (1, ?2, ?3, ?4)",
                      ARGS(0, due.live, due.charge, due.estimate));
}
