/* Turns `auto`, a RAID level and a bare K+M into a code that suits the nodes. */
#pragma once

#include "codes/code.h"

struct choice_input {
    unsigned nodes;
    bool rotating;       /* most nodes are rotating disks */
    size_t column_bytes; /* the size that a column should have */
};

struct choice {
    struct code *code; /* the caller frees it */
    char reason[256];  /* why this one, in a sentence; empty if the user named the family */
};

/*
 * `name` is "auto", a RAID level, "K+M" or a full name. Fails if the code needs more nodes than
 * there are. A family is picked only if `column_bytes`, or little more, gives it symbols of 4 KiB
 * or larger.
 */
int code_choose(const char *name, const struct choice_input *input, struct choice *out,
                struct error *error);

/* Whether the name takes its width from the number of nodes, as "auto" and "raid6" do. */
bool choice_follows_nodes(const char *name);

/* The M that "auto" picks for so many nodes. */
unsigned choice_tolerance(unsigned nodes);
