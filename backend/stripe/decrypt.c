#include "backend/stripe/decrypt.h"

#include "backend/stripe/capsule.h"
#include "backend/stripe/data.h"

static int open_capsule(const struct image *image, struct stripe_key *key, uint32_t number,
                        uint8_t load[CAPSULE_LOAD])
{
    uint8_t spare[CAPSULE_BYTES];
    return capsule_open(key, number, data_find(image, number * CAPSULE_BYTES, CAPSULE_BYTES, spare),
                        load);
}

int decrypt_range(const struct image *image, uint32_t position, uint32_t length, uint8_t *out)
{
    struct stripe_key *key = stripe_key_take(image->codec->keys, image->stripe_id, image->salt);
    int result = 0;
    if (!key)
        return -ENOMEM;

    for (uint32_t part; result == 0 && length; position += part, length -= part, out += part) {
        uint32_t skipped = position % CAPSULE_LOAD;
        uint8_t load[CAPSULE_LOAD];

        part = MIN(length, CAPSULE_LOAD - skipped);
        result =
            open_capsule(image, key, position / CAPSULE_LOAD, part < CAPSULE_LOAD ? load : out);
        if (result == 0 && part < CAPSULE_LOAD)
            memcpy(out, load + skipped, part);
    }
    stripe_key_give_back(image->codec->keys, key);
    return result;
}

/* Zeros follow the last capsule, and a scrub must not make parity from anything else. */
static bool is_authentic(const struct image *image, struct stripe_key *key, uint32_t position,
                         uint32_t length)
{
    uint8_t scratch[CAPSULE_BYTES];

    if (position >= codec_encoded_bytes(image->codec, image->stripe->stored))
        return all_zeros(data_find(image, position, length, scratch), length);
    return open_capsule(image, key, position / CAPSULE_BYTES, scratch) == 0;
}

static void condemn(struct image *image, unsigned column, uint32_t block)
{
    uint8_t *state = &image->panes[column].states[block];

    image->troubled = true;
    if (*state & BLOCK_COMPUTED) {
        image->miscomputed = true;
    } else {
        *state |= BLOCK_BAD;
        fetch_note_trouble(image, column, 1);
    }
    *state &= ~(BLOCK_GOOD | BLOCK_COMPUTED | BLOCK_UNCHECKED);
}

/* Condemns the range's good blocks that were computed, or those that were not. Says if it has any.
 */
static bool condemn_range(struct image *image, uint32_t position, uint32_t length, bool computed)
{
    uint8_t kind = BLOCK_GOOD | (computed ? BLOCK_COMPUTED : 0);
    bool any = false;

    for (struct span span; length; position += span.length, length -= span.length) {
        span = data_locate(image, position, length);
        for (uint32_t block = first_block(span); block < end_block(span); block++) {
            if ((image->panes[span.column].states[block] & (BLOCK_GOOD | BLOCK_COMPUTED)) != kind)
                continue;
            condemn(image, span.column, block);
            any = true;
        }
    }
    return any;
}

/* Returns whether it condemned any of that kind. Sets `*others` if a failure had none of it. */
static bool reject(struct image *image, struct stripe_key *key, bool computed, bool *others)
{
    uint32_t end = image->symbol_bytes * image->codec->shape->data;
    bool any = false;

    for (uint32_t position = 0; position < end; position += CAPSULE_BYTES) {
        uint32_t length = MIN(CAPSULE_BYTES, end - position);
        if (!image_covers(image, position) || !data_is_good(image, position, length) ||
            is_authentic(image, key, position, length))
            continue;
        bool condemned = condemn_range(image, position, length, computed);
        any |= condemned;
        *others |= !condemned;
    }
    return any;
}

int reject_forgeries(struct image *image)
{
    struct stripe_key *key = stripe_key_take(image->codec->keys, image->stripe_id, image->salt);
    bool others = false;
    if (!key)
        return -ENOMEM;

    /* A forged block spoils whatever was computed from it, and that is no fault of the parity. */
    bool any_read = reject(image, key, false, &others);
    if (!any_read && others)
        reject(image, key, true, &others);
    stripe_key_give_back(image->codec->keys, key);
    return any_read;
}
