/* The part of assembling a pool that needs its key. */
#include "backend/pool/assemble.h"

static size_t list_rings(const struct assembly *assembly, const struct keyring **rings)
{
    size_t count = 0;

    for (size_t i = 0; i < assembly->count; i++) {
        const struct probe_result *found = &assembly->candidates[i].found;
        if (found->result == 0 && found->labels.label.keys.revision)
            rings[count++] = &found->labels.label.keys;
        if (found->result == 0 && found->labels.back_keys.revision)
            rings[count++] = &found->labels.back_keys;
    }
    return count;
}

bool assembly_is_encrypted(const struct assembly *assembly)
{
    const struct keyring *rings[2 * MOST_PATHS];
    return list_rings(assembly, rings) > 0;
}

int assembly_unlock(struct assembly *assembly, const struct pool_options *options,
                    struct error *error)
{
    const struct keyring *rings[2 * MOST_PATHS];
    struct found_rings found = {&assembly->label, rings, list_rings(assembly, rings)};
    struct unlocker *unlocker = options->unlocker;

    /* Whoever can write the nodes can strip the flag, or put a pool of their own there. */
    if (found.count == 0 &&
        (options->master || (unlocker && (unlocker->insists || unlocker->master))))
        return fail(error, -EMEDIUMTYPE,
                    "the pool is not encrypted, so it takes no key. Nothing was written. If it was "
                    "made with one, its labels have been tampered with");
    if (found.count == 0)
        return 0;

    assembly->label.features |= FEATURE_ENCRYPTED;
    if (options->master) {
        assembly->master = options->master;
        return unlock_current_ring(&found, options->master, NULL, &assembly->label.keys, error);
    }
    if (!unlocker)
        return fail(error, -ENOKEY, "the pool is encrypted, and no key was given");

    /* For whoever wants to show the slots without a key. */
    for (size_t i = 0; i < found.count; i++)
        if (rings[i]->revision > assembly->label.keys.revision)
            assembly->label.keys = *rings[i];

    int result = unlocker->master ? 0 : unlock_master(unlocker, &found, error);
    if (result < 0)
        return result;
    assembly->master = unlocker->master;
    return unlock_current_ring(&found, unlocker->master, &unlocker->opened, &assembly->label.keys,
                               error);
}
