/* The request "trim". */
#pragma once

#include "fs/control/call.h"

int run_trim(struct call *call);
