/*
 * What is known to be wrong with stripes, beyond missing columns. A *suspect* stripe has shown a
 * bad block and awaits a scrub. *Damage* is a range of a stripe's data that a scrub could not
 * recover. Each function takes the catalog's lock.
 */
#pragma once

#include "backend/stripe/image.h"
#include "backend/stripe/stripes.h"

/* After a read of this range met trouble. Damage that is known already raises no suspicion. */
void damage_suspect(struct stripes *stripes, uint64_t id, uint32_t position, uint32_t length);

/* Makes every damaged stripe suspect again, since a node that has come back may cure it. */
int damage_reconsider(struct stripes *stripes);

/* 1 if some stripe is suspect. Unlike the others, this needs the lock held. */
int damage_any_suspect(struct stripes *stripes);

/* The first suspect or damaged stripe after `*id`. -ENOENT if there is none. */
int damage_next_suspect(struct stripes *stripes, uint64_t *id);
int damage_next(struct stripes *stripes, uint64_t *id);

/* The stripe's first damage that starts at or after `position`. If there is none, at UINT32_MAX. */
int damage_next_range(struct stripes *stripes, uint64_t id, uint32_t position, uint32_t *start,
                      uint32_t *end);

/*
 * Records as the stripe's damage the data that an obtained image lacks, and the frames that do not
 * decode. Clears its suspicion if `cleared`. Returns the plain bytes lost.
 */
int64_t damage_record(struct stripes *stripes, const struct stripe *stripe,
                      const struct image *image, bool cleared);

/* Without reading: if too many columns are lost, records the data in them as damage. */
int damage_presume(struct stripes *stripes, const struct stripe *stripe);

/* Whether a stripe has become suspect, or damage has been recorded, since the last such call. */
bool damage_take_alarm(struct stripes *stripes);
bool damage_take_news(struct stripes *stripes);
