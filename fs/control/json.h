/* Names and numbers in JSON. A name may be any bytes, so what is not UTF-8 travels as \xNN. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

/* NULL if memory is short, which json_pack()'s "o" takes as a failure. */
json_t *json_bytes(const char *bytes);

/* Undoes json_bytes(). False, with `out` empty, if the value is no string or does not fit. */
bool json_to_bytes(const json_t *value, char *out, size_t size);

/* A member of an object: 0, "" or false if it is absent or of another type. */
uint64_t json_count(const json_t *object, const char *key);
double json_amount(const json_t *object, const char *key);
const char *json_word(const json_t *object, const char *key);
bool json_flag(const json_t *object, const char *key);

void json_set_count(json_t *object, const char *key, uint64_t value);
