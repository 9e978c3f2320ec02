/*
 * A new node that does not exist becomes a directory. If it was given as a bare word, with no
 * slash, it may have been meant as a pool's name, a code or a device.
 */
#pragma once

#include "backend/pool/pool.h"

bool is_bare_word(const char *node);

/* Says why the word cannot stand among block devices, and how to say what was meant. */
void bare_word_explain(const char *word, bool creating, struct error *out);

/* For `create`. Refuses one among block devices, and otherwise may warn. Returns an exit status. */
int bare_words_check(const struct node_spec *nodes, size_t count);
