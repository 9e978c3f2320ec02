/* The request of `mendfs scrub`. */
#pragma once

#include "fs/control/call.h"

int run_scrub(struct call *call);

/*
 * For a node that another program has written to. Nobody knows which blocks, so an unfinished scrub
 * does not count.
 */
int scrub_whole(struct call *call);
