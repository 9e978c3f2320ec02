/* The request that shows or sets a policy, and converts what is there. */
#pragma once

#include "fs/control/call.h"

int run_policy(struct call *call);
