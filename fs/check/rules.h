/* The rules that the catalog's tables keep among themselves, and how to restore each. */
#pragma once

#include "backend/catalog/catalog.h"
#include "fs/check/findings.h"

/*
 * Checks a catalog that nothing else is using yet, and corrects it, in memory, as far as it can: so
 * one fault is one finding, even in a pool that is only being read. Nothing that holds a file's
 * data is ever deleted.
 */
int rules_enforce(struct catalog *catalog, struct findings *findings);
