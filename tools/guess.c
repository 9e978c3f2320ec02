#include "tools/guess.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/util.h"

#define LONGEST_WORD 32
#define SHORTEST_PREFIX 3

static bool is_same(char a, char b)
{
    return tolower((unsigned char)a) == tolower((unsigned char)b);
}

/* The fewest letters to add, drop, change or swap with a neighbour. */
static size_t count_edits(const char *a, size_t rows, const char *b, size_t columns)
{
    size_t edits[LONGEST_WORD + 1][LONGEST_WORD + 1] = {0};

    for (size_t i = 0; i <= rows; i++) {
        for (size_t j = 0; j <= columns; j++) {
            if (i == 0 || j == 0) {
                edits[i][j] = i + j;
                continue;
            }
            size_t least = MIN(edits[i - 1][j], edits[i][j - 1]) + 1;
            least = MIN(least, edits[i - 1][j - 1] + !is_same(a[i - 1], b[j - 1]));
            if (i > 1 && j > 1 && is_same(a[i - 1], b[j - 2]) && is_same(a[i - 2], b[j - 1]))
                least = MIN(least, edits[i - 2][j - 2] + 1);
            edits[i][j] = least;
        }
    }
    return edits[rows][columns];
}

void guess_consider(struct guess *guess, const char *word)
{
    size_t typed = strcspn(guess->typed, "="), length = strlen(word);
    if (typed > LONGEST_WORD || length > LONGEST_WORD)
        return;

    size_t distance = count_edits(guess->typed, typed, word, length);
    bool is_start = typed >= SHORTEST_PREFIX && strncasecmp(guess->typed, word, typed) == 0;
    if ((is_start || distance <= (length + 1) / 3) &&
        (!guess->best || distance < guess->distance)) {
        guess->best = word;
        guess->distance = distance;
    }
}

struct guess_text guess_text(const struct guess *guess, const char *prefix)
{
    struct guess_text out = {""};

    if (guess->best)
        snprintf(out.text, sizeof out.text, "; did you mean '%s%s'?", prefix, guess->best);
    return out;
}
