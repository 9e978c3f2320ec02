#include "backend/stripe/codec.h"

#include "backend/stripe/capsule.h"
#include "backend/stripe/sums.h"
#include "base/text.h"

#define SMALLEST_SYMBOL 64
#define LARGEST_STRIPE GIB

const char CODEC_SCHEMA[] = "CREATE TABLE code (id INTEGER PRIMARY KEY, name, coefficients);";

/* The smallest symbol for which a column is a whole number of blocks. */
static uint32_t finest_granule(const struct code_shape *shape)
{
    uint32_t granule = SMALLEST_SYMBOL;
    while (granule * shape->alpha % BLOCK_BYTES)
        granule *= 2;
    return granule;
}

/* Symbols of whole blocks can be read and verified one by one, so they are preferred. */
static uint32_t granule_for(const struct code_shape *shape, uint32_t column_bytes)
{
    uint32_t room = column_bytes / shape->alpha;
    bool wasteful = shape->whole_reads && room % BLOCK_BYTES > room / 64;
    return room >= BLOCK_BYTES && !wasteful ? BLOCK_BYTES : finest_granule(shape);
}

uint32_t codec_column_bytes(const struct code *code, uint32_t wanted, uint32_t largest)
{
    const struct code_shape *shape = code_shape(code);
    uint32_t granules[] = {shape->whole_reads ? finest_granule(shape) : BLOCK_BYTES,
                           finest_granule(shape)};

    for (size_t i = 0; i < LENGTH(granules); i++) {
        uint64_t unit = (uint64_t)granules[i] * shape->alpha;
        uint64_t bytes = MAX(round_down(wanted + unit / 2, unit), unit);
        if (bytes > largest)
            bytes = round_down(largest, unit);
        if (bytes)
            return bytes;
    }
    return 0;
}

int codec_check_fit(const struct code *code, uint32_t column_bytes, struct error *error)
{
    const struct code_shape *shape = code_shape(code);
    uint64_t least = (uint64_t)finest_granule(shape) * shape->alpha;

    if (least > column_bytes)
        return fail(error, -EINVAL,
                    "%s cuts a column into %u symbols, so it needs columns of %s, and this "
                    "pool's are %s",
                    code_name(code), shape->alpha, size_text(least).text,
                    size_text(column_bytes).text);
    if ((uint64_t)shape->columns * column_bytes > LARGEST_STRIPE)
        return fail(error, -EINVAL, "a stripe of %s would take more than %s in this pool",
                    code_name(code), size_text(LARGEST_STRIPE).text);
    return 0;
}

uint32_t codec_encoded_bytes(const struct codec *codec, uint32_t stored)
{
    return codec->keys ? divide_up(stored, CAPSULE_LOAD) * CAPSULE_BYTES : stored;
}

static uint32_t capacity_of(const struct codec *codec, bool encrypted)
{
    if (encrypted)
        return round_down(codec->data_bytes / CAPSULE_BYTES * CAPSULE_LOAD, BLOCK_BYTES);
    return codec->granule == BLOCK_BYTES ? sums_capacity(codec->data_bytes) : codec->data_bytes;
}

static void codec_free(struct codec *codec)
{
    if (!codec)
        return;
    if (codec->planner)
        planner_free(codec->planner);
    stripe_keys_free(codec->keys);
    code_free(codec->code);
    free(codec);
}

/* Takes over `code`. */
static int codec_new(struct code *code, unsigned id, const struct roster *roster,
                     struct codec **out, struct error *error)
{
    uint32_t column_bytes = roster_column_bytes(roster);
    const struct key *master = roster_key(roster);
    struct codec *codec = calloc(1, sizeof *codec);
    if (!codec) {
        code_free(code);
        return fail(error, -ENOMEM, "out of memory");
    }
    codec->id = id;
    codec->code = code;
    codec->shape = code_shape(code);
    codec->granule = granule_for(codec->shape, column_bytes);
    codec->symbol_bytes = round_down(column_bytes / codec->shape->alpha, codec->granule);
    codec->data_bytes = codec->symbol_bytes * codec->shape->data;
    codec->capacity = capacity_of(codec, master);
    codec->keys = master ? stripe_keys_new(master) : NULL;

    int result = codec_check_fit(code, column_bytes, error);
    if (result == 0 && (!(codec->planner = planner_new(code)) || (master && !codec->keys)))
        result = fail(error, -ENOMEM, "out of memory");
    if (result < 0)
        codec_free(codec);
    else
        *out = codec;
    return result;
}

static int load_row(struct codecs *codecs, struct query *query, const struct roster *roster,
                    struct error *error)
{
    uint64_t id = query_number(query, 0);
    char name[CODE_MAX_NAME];
    size_t length;

    query_text(query, 1, name, sizeof name);
    const void *coefficients = query_bytes(query, 2, &length);
    if (query->result < 0)
        return query->result;
    if (id >= MAX_CODES || codecs->all[id])
        return -EUCLEAN;

    struct code *code;
    struct codec *codec = NULL;
    int result = code_load(name, coefficients, length, &code, error);
    if (result == 0)
        result = codec_new(code, id, roster, &codec, error);
    codecs->all[id] = codec;
    return result;
}

int codecs_load(struct codecs *codecs, struct catalog *catalog, const struct roster *roster,
                struct error *error)
{
    catalog_lock(catalog);
    struct query query = query_start(catalog, "SELECT id, name, coefficients FROM code", NO_ARGS);
    while (query_next(&query))
        query.result = load_row(codecs, &query, roster, error);
    int result = query_end(&query);
    catalog_unlock(catalog);
    return result;
}

static int insert_row(struct catalog *catalog, const struct codec *codec)
{
    size_t length;
    const uint8_t *coefficients = code_coefficients(codec->code, &length);
    const char *name = code_name(codec->code);

    struct query query =
        query_start(catalog, "INSERT INTO code VALUES (?1, ?2, ?3)", ARGS(codec->id));
    query_bind(&query, 2, name, strlen(name));
    query_bind(&query, 3, coefficients, length);
    return query_run(&query);
}

int codecs_add(struct codecs *codecs, struct catalog *catalog, const struct roster *roster,
               struct code *code, const struct codec **out, struct error *error)
{
    unsigned id = 0;
    while (id < MAX_CODES && codecs->all[id] &&
           strcmp(code_name(codecs->all[id]->code), code_name(code)) != 0)
        id++;
    if (id == MAX_CODES || codecs->all[id]) {
        code_free(code);
        *out = codecs_get(codecs, id);
        return *out ? 0 : fail(error, -ENOSPC, "a pool can use at most %d codes", MAX_CODES);
    }

    struct codec *codec = NULL;
    int result = codec_new(code, id, roster, &codec, error);
    if (result < 0)
        return result;
    result = CATALOG_CHANGE(catalog, insert_row(catalog, codec));
    if (result < 0) {
        codec_free(codec);
        return fail(error, result, "cannot record the code: %s", strerror(-result));
    }
    codecs->all[id] = codec;
    *out = codec;
    return 0;
}

void codecs_destroy(struct codecs *codecs)
{
    for (unsigned id = 0; id < MAX_CODES; id++)
        codec_free(codecs->all[id]);
}

const struct codec *codecs_get(const struct codecs *codecs, uint64_t id)
{
    return id < MAX_CODES ? codecs->all[id] : NULL;
}
