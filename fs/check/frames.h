/* The part of an audit that checks the tables of frames. It needs the catalog's lock. */
#pragma once

#include "fs/check/audit.h"

/* Whether each plain byte of the range lies in one of the frames. */
bool frames_cover(const struct frames *frames, int64_t start, int64_t end);

/*
 * Counts a framed stripe's live bytes again, frame by frame, from its owners, which must be in the
 * order of their starts. Returns its charge.
 */
int64_t frames_audit_stripe(struct catalog *catalog, struct audit *audit, int64_t stripe,
                            int64_t code, const holding_list *owners);

/* Comes after the last stripe. */
int frames_audit_rest(struct catalog *catalog, struct audit *audit);
