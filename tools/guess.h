/* "Did you mean": finding the known word that a mistyped one is nearest to. */
#pragma once

#include <stddef.h>

/* Set `typed`, and leave the rest zero. It ends at any '='. */
struct guess {
    const char *typed;
    const char *best; /* NULL while no word has been near enough */
    size_t distance;
};

/* Of words that are equally near, the first stays. */
void guess_consider(struct guess *guess, const char *word);

struct guess_text {
    char text[96];
};

/* "; did you mean 'PREFIXword'?", or "" if there is no guess. */
struct guess_text guess_text(const struct guess *guess, const char *prefix);
