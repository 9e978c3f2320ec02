#include "fs/control/json.h"

#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/util.h"

json_t *json_bytes(const char *bytes)
{
    char *text = text_escape(bytes, ESCAPE_INVALID);
    json_t *value = json_string(text);
    free(text);
    return value;
}

bool json_to_bytes(const json_t *value, char *out, size_t size)
{
    char *text = json_is_string(value) ? strdup(json_string_value(value)) : NULL;

    if (text)
        text_unescape(text);
    bool fits = text && strlen(text) < size;
    text_copy(out, size, fits ? text : "");
    free(text);
    return fits;
}

uint64_t json_count(const json_t *object, const char *key)
{
    json_int_t value = json_integer_value(json_object_get(object, key));
    return MAX(value, 0);
}

double json_amount(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

const char *json_word(const json_t *object, const char *key)
{
    const char *word = json_string_value(json_object_get(object, key));
    return word ? word : "";
}

bool json_flag(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

void json_set_count(json_t *object, const char *key, uint64_t value)
{
    json_object_set_new(object, key, json_integer((json_int_t)MIN(value, INT64_MAX)));
}
