#include "backend/stripe/seal.h"

#include "backend/stripe/encode.h"

size_t seal_memory_bytes(const struct codec *codec)
{
    return encode_memory_bytes(codec);
}

uint64_t places_absent(const struct roster *roster, const struct place *places, unsigned count)
{
    uint64_t absent = 0;

    for (unsigned i = 0; i < count; i++)
        absent |= (uint64_t)!node_is_online(roster, places[i].node) << i;
    return absent;
}

static void move_off_absent_nodes(struct roster *roster, const struct code *code,
                                  struct place *places)
{
    unsigned columns = code_shape(code)->columns;

    for (unsigned column = 0; column < columns; column++) {
        struct place others[CODE_MAX_COLUMNS], fresh;
        if (node_is_online(roster, places[column].node))
            continue;
        memcpy(others, places, columns * sizeof *places);
        others[column] = others[columns - 1];

        struct vacancy vacancy = {.others = others,
                                  .other_count = columns - 1,
                                  .domain_limit = slots_domain_limit(roster, code),
                                  .successor_of = places[column].node,
                                  .only = -1};
        if (slots_place_one(roster, &vacancy, &fresh) < 0)
            continue;
        bool usable = slots_reserve(roster, &fresh, 1) == 0;
        slots_release(roster, usable ? &places[column] : &fresh, 1, false);
        if (usable)
            places[column] = fresh;
    }
}

int seal_stripe(struct stripes *stripes, const struct stripe *open, uint32_t length,
                struct place *places)
{
    const struct codec *codec = open->codec;
    struct stripe *sealed = stripe_new(stripes_roster(stripes), codec, open->id);
    if (!sealed)
        return -ENOMEM;

    sealed->length = sealed->stored = length;
    move_off_absent_nodes(stripes_roster(stripes), codec->code, places);
    for (unsigned i = 0; i < codec->shape->columns; i++)
        sealed->columns[i].place = places[i];

    unsigned lives[CODE_MAX_COLUMNS];
    int result = encode_and_write(sealed, open->memory, lives);
    if (result == 0)
        result = stripes_seal(stripes, sealed, lives);
    stripe_free(sealed);
    return result;
}
