/* The names of codes, and the limits that all families share. */
#pragma once

#include "codes/family.h"

/* Takes any letter case, and keys in any order. Checks only the syntax. */
int name_parse(const char *name, const struct family **family, struct parameters *parameters,
               struct error *error);

/* The canonical spelling. */
void name_format(const struct family *family, const struct parameters *parameters,
                 char name[CODE_MAX_NAME]);

/* The family's measure(), between the checks of the shared limits. */
int name_measure(const struct family *family, const struct parameters *parameters,
                 struct code_shape *shape, struct error *error);

/*
 * The code that works and differs least from `parameters`, which do not. If finding it would take
 * too long, gives one of roughly the same proportions instead, and returns false.
 */
bool name_nearest(const struct family *family, const struct parameters *parameters,
                  char name[CODE_MAX_NAME]);

/* Blanks may stand around any part of a name. */
const char *name_skip_blanks(const char *text);

bool name_is_auto(const char *name);
