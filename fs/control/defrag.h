/* The request of `mendfs defrag`. */
#pragma once

#include "fs/control/call.h"

int run_defrag(struct call *call);
