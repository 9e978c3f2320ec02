/* The body of a root: the lineage, the members, the counters and the mirrors. */
#include <errno.h>

#include "tests/fuzz/specimen.h"

#define EXTRA_BYTES 512

enum {
    LONGER = 4,
    SHORTER = 8,
    OPEN_THE_POOL = 16
};

/* Whatever is accepted can be written again, and then reads back the same. */
static void check_round_trip(const struct root *root, const struct label *label)
{
    struct envelope first, second;
    struct root *again;

    must(root_encode(root, label, NULL, &first));
    must(root_decode(&first, label, NULL, &again));
    must(root_encode(again, label, NULL, &second));
    expect(first.body_length == second.body_length &&
               memcmp(envelope_body(&first), envelope_body(&second), first.body_length) == 0,
           "a root changes when it is written and read");
    buffer_release(first.buffer);
    buffer_release(second.buffer);
    root_free(again);
}

/* An encrypted root's members and trailer are read before anything has vouched for them. */
static void take_for_encrypted(const struct envelope *envelope, struct label label)
{
    struct root *root = NULL;

    label.features |= FEATURE_ENCRYPTED;
    expect(root_decode(envelope, &label, &(struct key){{1}}, &root) == -EBADMSG,
           "a root that no key has made passes for an encrypted one");
    root_decode_members(envelope, &label, &root);
    root_free(root);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const struct specimen *specimen = specimen_get();
    struct input input = input_from(data, size);
    struct envelope envelope = specimen->envelope;
    struct root *root = NULL;

    envelope.buffer = buffer_zeroed(ROOT_ENVELOPE_BYTES + envelope.body_length + EXTRA_BYTES);
    memcpy(envelope_body(&envelope), envelope_body(&specimen->envelope), envelope.body_length);
    if (input.choices & LONGER)
        envelope.body_length += EXTRA_BYTES;
    if (input.choices & SHORTER)
        envelope.body_length -= size % specimen->envelope.body_length;
    input_patch(input, envelope.body_length, 0, envelope_body(&envelope), envelope.body_length);
    envelope_seal(&envelope, &specimen->label);

    take_for_encrypted(&envelope, specimen->label);
    if (root_decode(&envelope, &specimen->label, NULL, &root) == 0)
        check_round_trip(root, &specimen->label);
    if (root && input.choices & OPEN_THE_POOL) {
        struct rack *rack = rack_copy(specimen->rack);
        specimen_plant_root(rack, &envelope);
        specimen_exercise(rack, input);
    }
    root_free(root);
    buffer_release(envelope.buffer);
    return 0;
}
