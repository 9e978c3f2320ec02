/*
 * Compares the large tables with one another. Looking a row up would cost a seek, so each table is
 * read from end to end, sorted if need be, and the rows of one inode or stripe are merged. The time
 * is that of a sort. Memory grows only with one stripe's extents and with what is wrong, since
 * sorts spill to temporary files.
 */
#pragma once

#include "backend/stripe/frame_rows.h"
#include "fs/check/findings.h"
#include "fs/check/union.h"

/* The parameters of the statement that corrects it. The first is the finding's subject. */
struct breach {
    int64_t values[5];
    int count;
    const char *fix; /* that statement, or NULL for the usual one of its kind */
};

typedef ARRAY(struct breach) breach_list;

/* One fault may breach several rules, so only the first kind of breach is sure to be a fault. */
struct audit {
    breach_list of[FINDING_KINDS];
    struct counters totals; /* the least ids to give out next; inodes; live bytes and stripes */
    struct frame_totals frame_totals;
    holding_list due_shares; /* all those of the stripes whose shares are wrong */
};

/* Replaces what `audit` held, which may be all zero. The indexes must be sound. Takes the lock. */
int audit_catalog(struct catalog *catalog, struct audit *audit);
void audit_clear(struct audit *audit);

/* For the parts of an audit: adds a breach. */
int audit_note(struct audit *audit, enum finding_kind kind, const char *fix,
               struct arguments arguments);
