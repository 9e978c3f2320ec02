/*
 * The last resort, when the catalog needs more mirrors and no slot is free (invariant 13).
 *
 * Admission keeps a pool from getting here, but the first release did not: it could leave pages in
 * the journal that no checkpoint had room for. The only slots that can be had then are those of the
 * catalog's own copies. So a few mirrors each lend one, and the new mirrors are a copy short too.
 * The pool is degraded, and the repairer makes that good once files are deleted or a node is added.
 *
 * A root must say that a slot was lent before it is written, as for any slot that changes hands.
 */
#include "backend/pool/internal.h"

/* Asked for beyond the need, so that the first deletions do not each borrow again. */
#define ELBOW_ROOM 40

static bool is_sound(struct roster *roster, const struct mirror *mirror, unsigned copy)
{
    unsigned node = mirror->places[copy].node;
    return !copy_is_stale(mirror, copy) && node_is_online(roster, node) &&
           roster_role(roster, node) == ROLE_ACTIVE;
}

/* A copy that the borrower can use, and without which the lender still has `kept` sound ones. */
static bool find_loan(struct mirrors *row, size_t index, unsigned kept,
                      const struct mirror *borrower, struct place *out)
{
    struct mirror lender = mirrors_get(row, index);
    unsigned sound = 0;
    bool found = false;

    for (unsigned i = 0; i < lender.count; i++) {
        unsigned copy = (i + index) % lender.count;
        if (!is_sound(row->roster, &lender, copy))
            continue;
        sound++;
        if (mirror_copy_on(borrower, lender.places[copy].node) < 0) {
            *out = lender.places[copy];
            found = true;
        }
    }
    return found && sound > kept;
}

/* Adds a mirror of this many copies, from lenders that keep as many. */
static int borrow_mirror(struct pool *pool, unsigned copies)
{
    struct ledger *ledger = pages_ledger(pool->pages);
    struct mirrors *row = ledger->listed;
    struct mirror borrower = {0};
    size_t lenders[MIRROR_MOST_WANTED];

    for (size_t i = 0; borrower.count < copies && i < mirrors_count(row); i++) {
        struct place *place = &borrower.places[borrower.count];
        if (!find_loan(row, i, copies, &borrower, place))
            continue;

        /* The copies that stay are read first: one of them may have rotted unseen. */
        int result = pages_mend(pool->pages, i, MEND_THOROUGH, &(struct mend_report){0});
        if (result == -ENOMEM)
            return result;
        if (result == 0 && find_loan(row, i, copies, &borrower, place))
            lenders[borrower.count++] = i;
    }
    if (borrower.count < copies)
        return -ENOSPC;

    int result = ledger_append(ledger, &borrower, pages_copies(pool->pages));
    for (unsigned copy = 0; result == 0 && copy < copies; copy++)
        mirrors_cede(row, lenders[copy], borrower.places[copy].node);
    pool->unrooted_loans |= result == 0;
    return result;
}

/* With as many copies as can be had, but fewer than there should be. */
static int borrow(struct pool *pool, uint32_t count, unsigned fewest_copies)
{
    int result = -ENOSPC;

    for (unsigned copies = pages_copies(pool->pages) - 1;
         result == -ENOSPC && copies >= fewest_copies; copies--) {
        result = pages_grow(pool->pages, count, copies);
        while (result == -ENOSPC && borrow_mirror(pool, copies) == 0)
            result = pages_capacity(pool->pages) < count ? -ENOSPC : 0;
    }
    return result;
}

static int overdraw(struct pool *pool, uint32_t count)
{
    unsigned copies = pages_copies(pool->pages);
    int result = borrow(pool, count, 1);
    if (result < 0)
        return result;

    borrow(pool, count + ELBOW_ROOM, MAX(copies - 1, 2));
    roster_announce(pool->roster, "catalog-overdrawn", true, -1,
                    "the pool had no room left for its catalog, so parts of that now have fewer "
                    "than %u copies; delete files or add a node, and they are restored",
                    copies);
    return 0;
}

int overdraft_cover(struct pool *pool, uint32_t count)
{
    struct ledger *ledger = pages_ledger(pool->pages);

    int result = pages_grow(pool->pages, count, pages_copies(pool->pages));
    if (result == -ENOSPC)
        result = overdraw(pool, count);
    if (result < 0 || !pool->unrooted_loans || (result = ledger_write(ledger)) < 0)
        return result;

    ledger_adopt(ledger);
    pool->unrooted_loans = false;
    pool->owes_root = true;
    return -EAGAIN;
}

int overdraft_take(struct pool *pool, uint32_t count)
{
    int result = pool->owes_root ? commit_checkpoint(pool, false) : 0;
    if (result == 0)
        result = overdraft_cover(pool, count);
    return result == -EAGAIN ? commit_checkpoint(pool, false) : result;
}
