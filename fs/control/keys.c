#include "fs/control/keys.h"

#include "backend/pool/keys.h"
#include "fs/control/json.h"

#define RING_BYTES sizeof(struct keyring)

static const char DIGITS[] = "0123456789abcdef";

/* Of at most RING_BYTES. */
static json_t *json_hex(const uint8_t *bytes, size_t length)
{
    char text[2 * RING_BYTES];

    for (size_t i = 0; i < length; i++) {
        text[2 * i] = DIGITS[bytes[i] >> 4];
        text[2 * i + 1] = DIGITS[bytes[i] & 15];
    }
    json_t *value = json_stringn(text, 2 * length);
    explicit_bzero(text, sizeof text);
    return value;
}

static bool get_hex(const json_t *object, const char *key, uint8_t *bytes, size_t length)
{
    const char *text = json_word(object, key);

    if (strlen(text) != 2 * length || strspn(text, DIGITS) != 2 * length)
        return false;
    for (size_t i = 0; i < length; i++)
        bytes[i] = (strchr(DIGITS, text[2 * i]) - DIGITS) << 4 |
                   (strchr(DIGITS, text[2 * i + 1]) - DIGITS);
    return true;
}

int key_request_set(json_t *request, const struct new_key *key)
{
    const struct argon2_cost *cost = &key->recipe.cost;
    json_t *value =
        json_pack("{si si si so so}", "passes", cost->passes, "memory_kib", cost->memory_kib,
                  "lanes", cost->lanes, "salt", json_hex(key->recipe.salt, KEY_SALT_BYTES),
                  "stretched", json_hex(key->stretched->bytes, KEY_BYTES));

    return json_object_set_new(request, "new_key", value) == 0 ? 0 : -ENOMEM;
}

static bool get_new_key(const json_t *value, struct new_key *key)
{
    key->recipe.cost = (struct argon2_cost){MIN(json_count(value, "passes"), UINT32_MAX),
                                            MIN(json_count(value, "memory_kib"), UINT32_MAX),
                                            MIN(json_count(value, "lanes"), UINT32_MAX)};
    return get_hex(value, "salt", key->recipe.salt, KEY_SALT_BYTES) &&
           get_hex(value, "stretched", key->stretched->bytes, KEY_BYTES);
}

bool key_result_get(const json_t *result, struct label *out)
{
    uint8_t bytes[RING_BYTES] = {0};
    struct wire wire = wire_over(bytes, sizeof bytes);

    *out = (struct label){0};
    return get_hex(result, "pool", out->pool, UUID_BYTES) &&
           get_hex(result, "ring", bytes, sizeof bytes) && keyring_decode(&wire, &out->keys);
}

static int describe(struct call *call)
{
    struct roster *roster = pool_roster(call->pool);
    struct keyring ring = roster_keyring(roster);
    struct node_set absent = roster_absent(roster);
    uint8_t bytes[RING_BYTES];
    struct wire wire = wire_over(bytes, sizeof bytes);
    json_t *ids = json_array();

    for (unsigned i = 0; i < roster_count(roster); i++)
        if (bitset_has(absent.bits, i))
            json_array_append_new(ids, json_integer(roster_member(roster, i).id));
    keyring_encode(&ring, &wire);
    call->result =
        json_pack("{so so so}", "pool", json_hex(roster_pool_label(roster)->pool, UUID_BYTES),
                  "ring", json_hex(bytes, sizeof bytes), "absent_nodes", ids);
    return call->result ? 0 : -ENOMEM;
}

int run_key_list(struct call *call)
{
    if (!roster_key(pool_roster(call->pool)))
        return fail(&call->error, -EMEDIUMTYPE, "the pool is not encrypted");
    int result =
        json_flag(call->request, "for_adding") ? keys_check_room(call->pool, &call->error) : 0;
    return result < 0 ? result : describe(call);
}

static int describe_change(struct call *call, unsigned slot, const char *event, const char *verb)
{
    roster_announce(pool_roster(call->pool), event, false, -1, "key slot %u was %s", slot, verb);
    int result = describe(call);
    json_set_count(call->result, "slot", slot);
    return result;
}

int run_key_add(struct call *call)
{
    struct new_key key = {.stretched = key_new(NULL)};
    if (!key.stretched)
        return -ENOMEM;

    int slot = get_new_key(json_object_get(call->request, "new_key"), &key)
                   ? keys_add(call->pool, &key, &call->error)
                   : misuse(call, "the new key is missing or malformed");
    key_free(key.stretched);
    return slot < 0 ? slot : describe_change(call, slot, "key-added", "added");
}

int run_key_remove(struct call *call)
{
    const json_t *slot = json_object_get(call->request, "slot");
    if (!json_is_integer(slot))
        return misuse(call, "the slot's number is missing");

    int result = keys_remove(call->pool, json_integer_value(slot), &call->error);
    return result < 0 ? result
                      : describe_change(call, json_integer_value(slot), "key-removed", "removed");
}
