/* Checks that cost too much for a release. They are on in debug builds and under a sanitizer. */
#pragma once

#include <assert.h>

#ifndef DEBUG_CHECKS
#define DEBUG_CHECKS 0
#endif

/* Every build compiles the condition. Only those builds evaluate it. */
#define debug_assert(condition) (DEBUG_CHECKS ? assert(condition) : (void)0)
