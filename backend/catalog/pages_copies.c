/* The copies of the catalog and its journal: counting, mending and moving them. */
#include "backend/catalog/pages_internal.h"

unsigned pages_copies(const struct pages *pages)
{
    return pages->copies;
}

int pages_set_copies(struct pages *pages, unsigned copies)
{
    int result = copies > pages->copies ? ledger_allow_copies(&pages->ledger, copies) : 0;
    if (result == 0)
        pages->copies = copies;
    return result;
}

unsigned pages_fewest_copies(struct pages *pages, bool fresh_only)
{
    struct mirrors *rows[] = ALL_ROWS(pages);
    unsigned fewest = MIRROR_MAX_COPIES;

    for (size_t row = 0; row < LENGTH(rows); row++) {
        unsigned copies = mirrors_fewest_copies(rows[row], fresh_only);
        fewest = MIN(fewest, copies);
    }
    return fewest;
}

bool pages_journal_is_reachable(struct pages *pages)
{
    return pages->root->clean || mirrors_fewest_copies(&pages->journal.row, true) > 0;
}

void pages_distrust(struct pages *pages, unsigned node)
{
    struct mirrors *rows[] = ALL_ROWS(pages);

    for (size_t row = 0; row < LENGTH(rows); row++)
        for (size_t i = 0; i < mirrors_count(rows[row]); i++)
            mirrors_set_stale(rows[row], i, node, true);
}

bool pages_take_alarm(struct pages *pages)
{
    bool of_ledger = atomic_exchange(&pages->ledger.own.spoiled, false);
    return atomic_exchange(&pages->row.spoiled, false) || of_ledger;
}

size_t pages_mirror_count(struct pages *pages)
{
    return mirrors_count(&pages->row) + mirrors_count(&pages->ledger.own);
}

/* The row that has this mirror, which becomes an index into it. NULL if there is none. */
static struct mirrors *find_row(struct pages *pages, size_t *mirror)
{
    size_t of_pages = mirrors_count(&pages->row);
    if (*mirror < of_pages)
        return &pages->row;

    *mirror -= of_pages;
    return *mirror < mirrors_count(&pages->ledger.own) ? &pages->ledger.own : NULL;
}

bool pages_mirror_needs_mending(struct pages *pages, size_t mirror)
{
    struct mirrors *row = find_row(pages, &mirror);
    return row && mirrors_can_improve(row, mirror, pages->copies);
}

bool pages_journal_needs_moving(struct pages *pages)
{
    for (size_t i = 0; i < mirrors_count(&pages->journal.row); i++)
        if (mirrors_can_improve(&pages->journal.row, i, pages->copies))
            return true;
    return false;
}

int pages_mend(struct pages *pages, size_t mirror, enum mend_depth depth,
               struct mend_report *report)
{
    struct mirrors *row = find_row(pages, &mirror);
    if (!row)
        return 0;

    pages_await_outdated_loads(pages);
    bool writable = roster_is_writable(pages->roster);
    int result = writable ? mirrors_recruit(row, mirror, pages->copies) : 0;
    if (result == 0)
        result = row == &pages->row ? tree_mend(pages->tree, &pages->top, mirror, depth, report)
                                    : ledger_mend(&pages->ledger, mirror, depth, report);
    return result == 0 && writable ? mirrors_dismiss(row, mirror, pages->copies) : result;
}

int pages_move_copy(struct pages *pages, size_t mirror, unsigned from, unsigned to,
                    struct mend_report *report)
{
    struct mirrors *row = &pages->row;
    if (!mirrors_may_move(row, mirror, from, to))
        return -ESTALE;

    pages_await_outdated_loads(pages);
    int result = mirrors_add_copy(row, mirror, to);
    if (result < 0)
        return result;

    /* If anything has gone wrong meanwhile, both stay, and mending drops the one that is spare. */
    if ((result = tree_mend(pages->tree, &pages->top, mirror, MEND_STALE, report)) < 0)
        return result;
    return mirrors_is_whole(row, mirror) ? mirrors_retire_copy(row, mirror, from) : -EIO;
}

void pages_visit_slots(struct pages *pages, void (*visit)(void *, struct place), void *context)
{
    struct mirrors *rows[] = ALL_ROWS(pages);

    for (size_t row = 0; row < LENGTH(rows); row++) {
        for (size_t i = 0; i < mirrors_count(rows[row]); i++) {
            struct mirror mirror = mirrors_get(rows[row], i);
            for (unsigned copy = 0; copy < mirror.count; copy++)
                visit(context, mirror.places[copy]);
        }
    }
}
