/* Making a pool: choosing its code and its slot size, and labelling its nodes. */
#include <ctype.h>

#include "backend/pool/handover.h"
#include "backend/pool/internal.h"
#include "backend/pool/spare.h"
#include "base/text.h"

#define SMALLEST_NODE (16 * MIB)

/* The column size aims at this many slots on the smallest node, within the limits below. */
#define WANTED_SLOTS 256
#define SMALLEST_COLUMN (256 * KIB)
#define USUAL_COLUMN (4 * MIB)
#define LARGE_COLUMN (8 * MIB) /* on nodes of a TiB and more */
#define STRIPE_MEMORY (96 * MIB)

struct layout {
    struct choice choice;
    enum media media;
    unsigned spare_space;
    uint64_t smallest; /* node, as far as it can be filled */
    uint32_t column_bytes;
};

static int check_name(const char *name, struct error *error)
{
    bool printable = true;

    for (const char *at = name; *at; at++)
        printable &= !iscntrl((unsigned char)*at);
    if (!printable || strlen(name) >= POOL_MAX_NAME)
        return fail(error, -EINVAL, "a pool's name has at most %d bytes, and no control characters",
                    POOL_MAX_NAME - 1);
    return 0;
}

/* Directories on one filesystem share it. */
static uint64_t fillable_size(const struct handover *handover, size_t index, uint64_t cap)
{
    const struct store *store = handover->candidates[index].found.store;
    uint64_t size = handover_size(handover, index, cap), sharing = 0;

    for (size_t i = 0; store->elastic && i < handover->count; i++)
        sharing += handover->candidates[i].found.store->host == store->host;
    return sharing ? MIN(size, store->host_free / sharing) : size;
}

static int measure_nodes(const struct handover *handover, uint64_t cap, struct layout *layout,
                         struct error *error)
{
    layout->smallest = UINT64_MAX;
    for (size_t i = 0; i < handover->count; i++) {
        uint64_t size = fillable_size(handover, i, cap);
        if (size < SMALLEST_NODE)
            return fail(error, -ENOSPC, "%s has room for %s, and a node needs at least %s",
                        handover->candidates[i].path, size_text_beside(size, SMALLEST_NODE).text,
                        size_text_beside(SMALLEST_NODE, size).text);
        layout->smallest = MIN(layout->smallest, size);
    }
    return 0;
}

static uint32_t wanted_column(uint64_t node_size, unsigned columns)
{
    uint64_t bytes = node_size >= TIB ? LARGE_COLUMN : USUAL_COLUMN;

    while (bytes > SMALLEST_COLUMN &&
           (bytes * WANTED_SLOTS > node_size || bytes * columns > STRIPE_MEMORY))
        bytes /= 2;
    return bytes;
}

static int choose_layout(const struct pool_spec *spec, const struct handover *handover,
                         struct layout *layout, struct error *error)
{
    unsigned rotating = 0;
    int result = measure_nodes(handover, spec->size, layout, error);
    if (result < 0)
        return result;

    for (size_t i = 0; i < handover->count; i++)
        rotating += media_rotates(spec->media, handover->candidates[i].found.store);
    struct choice_input input = {spec->count, 2 * rotating > spec->count,
                                 wanted_column(layout->smallest, MIN(spec->count, 12))};
    result = spare_choose_code(spec, handover, input, &layout->choice, error);
    if (result < 0)
        return result == -ENOMEM ? result : -EINVAL;

    const struct code *code = layout->choice.code;
    uint64_t largest =
        MIN((layout->smallest - 2 * LABEL_BYTES) / (LEAST_SLOTS + 4), LARGEST_COLUMN);
    layout->column_bytes = codec_column_bytes(
        code, wanted_column(layout->smallest, code_shape(code)->columns), largest);
    if (!layout->column_bytes)
        return fail(error, -EINVAL,
                    "%s cuts a column into %u symbols, too many for nodes of %s; use larger nodes, "
                    "or a code with fewer symbols",
                    code_name(code), code_shape(code)->alpha, size_text(layout->smallest).text);
    return codec_check_fit(code, layout->column_bytes, error);
}

static int label_nodes(struct pool *pool, const struct handover *handover, uint64_t cap,
                       struct error *error)
{
    int result = 0;

    for (size_t i = 0; result == 0 && i < handover->count; i++) {
        struct member member = handover_member(handover, i, cap);
        member.id = i;
        result = roster_enrol(pool->roster, i, &member);
        if (result == 0)
            result = handover_label(handover, i, pool->roster, &member, error);
        if (result == 0)
            roster_attach(pool->roster, i, handover->candidates[i].found.store, 0);
    }
    return result;
}

/* Takes over the code. */
static int make_catalog(struct pool *pool, struct layout *layout, struct error *error)
{
    uint64_t journal_bytes = clamp(layout->smallest / 32, MIB, 16 * MIB);
    unsigned copies = code_shape(layout->choice.code)->tolerates + 1;
    const struct codec *codec;

    int result = pages_create(pool->roster, copies, journal_bytes, &pool->pages);
    if (result == 0)
        result = pool_open_catalog(pool);
    if (result < 0)
        return result;

    roster_set_media(pool->roster, layout->media);
    result = catalog_begin(pool->catalog);
    if (result == 0) {
        catalog_set(pool->catalog, COUNTER_MEDIA, layout->media);
        catalog_set(pool->catalog, COUNTER_SPARE_SPACE, layout->spare_space);
    }
    if (result == 0 && (result = catalog_script(pool->catalog, CODEC_SCHEMA)) == 0)
        result = catalog_script(pool->catalog, STRIPE_SCHEMA);
    if ((result = catalog_end(pool->catalog, result)) < 0)
        return result;

    struct code *code = layout->choice.code;
    layout->choice.code = NULL;
    result = stripes_add_code(pool->stripes, code, &codec, error);
    return result < 0 ? result : pool_open_data_path(pool);
}

static int make_keyring(struct label *label, const struct new_key *key, const struct key *master)
{
    label->features |= FEATURE_ENCRYPTED;
    label->keys.revision = 1;
    int result = key ? key_slot_wrap(&label->keys.slots[0], label->pool, &key->recipe,
                                     key->stretched, master)
                     : 0;
    return result < 0 ? result : keyring_sign(&label->keys, label->pool, master);
}

/* NULL if memory is short. */
static struct pool *new_encrypted_pool(const struct new_key *key,
                                       const struct pool_options *options, struct label *label)
{
    struct key *master = key_new(options->master);
    struct pool *pool = NULL;

    if (master && (options->master || crypto_random(master, KEY_BYTES) == 0) &&
        make_keyring(label, key, master) == 0)
        pool = pool_new(options, label, master);
    key_free(master);
    return pool;
}

static int build(const struct pool_spec *spec, const struct pool_options *options,
                 const struct handover *handover, struct layout *layout, struct pool **out,
                 struct error *error)
{
    struct label label = {.column_bytes = layout->column_bytes};
    struct error cause = {0};

    random_uuid(label.pool);
    text_copy(label.name, sizeof label.name, spec->name ? spec->name : "");
    struct pool *pool = spec->key || options->master
                            ? new_encrypted_pool(spec->key, options, &label)
                            : pool_new(options, &label, NULL);

    int result = pool ? label_nodes(pool, handover, spec->size, &cause) : -ENOMEM;
    if (result == 0)
        result = make_catalog(pool, layout, &cause);
    if (result == 0) {
        *out = pool;
        return 0;
    }
    pool_abandon(pool);
    return fail(error, result, "%s", *cause.text ? cause.text : strerror(-result));
}

int pool_create(const struct pool_spec *spec, const struct pool_options *options, struct pool **out,
                char reason[256], struct error *error)
{
    struct handover handover = {0};
    struct layout layout = {.media = spec->media, .spare_space = spec->spare_space};

    int result = check_name(spec->name ? spec->name : "", error);
    if (result == 0 && spec->size && spec->size < SMALLEST_NODE)
        result = fail(error, -EINVAL, "the size %s is too small: a node needs at least %s",
                      size_text_beside(spec->size, SMALLEST_NODE).text,
                      size_text_beside(SMALLEST_NODE, spec->size).text);
    if (result == 0)
        result = handover_open(&handover, spec->nodes, spec->count, options, error);
    if (result == 0)
        result = choose_layout(spec, &handover, &layout, error);
    if (result == 0)
        result = handover_check_unused(&handover, NULL, spec->force, error);
    if (result == 0)
        result = build(spec, options, &handover, &layout, out, error);
    if (result == 0 && reason)
        text_copy(reason, 256, layout.choice.reason);

    if (layout.choice.code)
        code_free(layout.choice.code);
    handover_clear(&handover);
    return result;
}
