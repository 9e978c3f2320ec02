/* Choosing a code that leaves a new pool's nodes to spare. space.h holds the room back. */
#pragma once

#include "backend/pool/handover.h"
#include "codes/choose.h"

/*
 * As code_choose(), but a stripe must still find its nodes, within the limits of their failure
 * domains, once any `spec->spare_space` of them are lost.
 */
int spare_choose_code(const struct pool_spec *spec, const struct handover *handover,
                      struct choice_input input, struct choice *out, struct error *error);
