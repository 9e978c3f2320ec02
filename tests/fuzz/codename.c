/* Code names, as a user types them and as the catalog has them: a line, and then coefficients. */
#include <stdlib.h>

#include "codes/choose.h"
#include "codes/name.h"
#include "tests/fuzz/specimen.h"

/* Larger codes are only measured: making one takes too long to learn anything from. */
#define MOST_SYMBOLS 64

static bool is_quick_to_make(const char *name)
{
    const struct family *family;
    struct parameters parameters, again;
    struct code_shape shape;
    char canonical[CODE_MAX_NAME];
    struct error error;

    if (name_parse(name, &family, &parameters, &error) < 0 ||
        name_measure(family, &parameters, &shape, &error) < 0)
        return true;
    expect(shape.columns <= CODE_MAX_COLUMNS && shape.alpha <= CODE_MAX_ALPHA &&
               shape.tolerates <= CODE_MAX_TOLERANCE && shape.data <= shape.columns * shape.alpha,
           "%s is beyond the limits", name);
    name_format(family, &parameters, canonical);
    expect(name_parse(canonical, &family, &again, &error) == 0, "%s: %s", canonical, error.text);
    return shape.columns * shape.alpha <= MOST_SYMBOLS;
}

/* What the catalog would store of a code gives the same code again. */
static void check_reload(const struct code *code)
{
    size_t length;
    const uint8_t *coefficients = code_coefficients(code, &length);
    struct error error;
    struct code *again;

    expect(code_load(code_name(code), coefficients, length, &again, &error) == 0, "%s: %s",
           code_name(code), error.text);
    expect(strcmp(code_name(again), code_name(code)) == 0, "%s is not canonical", code_name(code));
    code_free(again);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const uint8_t *end = memchr(data, '\n', size);
    char *name = strndup((const char *)data, end ? (size_t)(end - data) : size);
    struct choice_input input = {.nodes = 2 + size % 10, .column_bytes = 256 * KIB};
    struct choice choice = {0};
    struct error error;

    if (is_quick_to_make(name) &&
        (end ? code_load(name, end + 1, data + size - end - 1, &choice.code, &error)
             : code_choose(name, &input, &choice, &error)) == 0) {
        check_reload(choice.code);
        code_free(choice.code);
    }
    free(name);
    return 0;
}
