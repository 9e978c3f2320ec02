/*
 * Degraded reads with the hosts' help. They combine their own symbols, and send only what the plan
 * needs here. Nothing has verified what they send, so it is checked as any computed block is.
 */
#pragma once

#include "backend/remote/remote.h"
#include "backend/stripe/image.h"

/* NULL unless the hosts spare this one's link, by enough to pay for their jobs, and fill no other.
 */
struct remote *assist_plan(const struct image *image, const struct plan_request *request);

/* As plan_run(), or 1 if they have failed. The image then does without them. */
int assist_run(struct image *image, struct remote *remote, uint8_t *const *symbols);
