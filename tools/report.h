/* Results that several commands print. */
#pragma once

#include <jansson.h>

/* Prints a member of an object that came from json_bytes(), safely. */
void print_member(const json_t *object, const char *key);

/* "array (120 stripes), decode (2 stripes)", and what that saved. Ends the line. */
void print_methods(const json_t *totals);

/* For ask.h: the outcome or estimate of a repair, as JSON if the request says so. */
int show_repair(const json_t *totals, const json_t *request);

/* At most `most` of them, each with its byte ranges. */
void print_damaged_files(const json_t *files, size_t most);

/* The nodes on which a scrub or a check has met bad blocks, a line each. */
void print_faulty_nodes(const json_t *nodes);
