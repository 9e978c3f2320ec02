#include "backend/catalog/root.h"

#include "backend/node/root_cipher.h"

#define FLAG_CLEAN 1
#define FLAG_LEDGER 2

#define MEMBER_ROTATING 1
#define MEMBER_BARRED 2

/* There is one spare copy for each, which also covers the branches that only a ledger allows. */
size_t root_most_mirrors(unsigned copies)
{
    size_t fixed = MAX_NODES * sizeof(struct member) + 2 * BLOCK_BYTES;
    return (ROOT_MAX_BODY - fixed) / mirror_bytes(copies + 1);
}

void counters_encode(const struct counters *counters, struct wire *wire)
{
    uint64_t nonzero = 0;

    for (unsigned i = 0; i < COUNTERS; i++)
        nonzero |= (uint64_t)(counters->values[i] != 0) << i;
    wire_put(wire, 8, nonzero);
    for (unsigned i = 0; i < COUNTERS; i++)
        if (counters->values[i])
            wire_put(wire, 8, counters->values[i]);
}

void counters_decode(struct counters *counters, struct wire *wire)
{
    uint64_t nonzero = wire_get(wire, 8);

    for (unsigned i = 0; i < COUNTERS; i++)
        counters->values[i] = nonzero >> i & 1 ? wire_get(wire, 8) : 0;
}

static void encode_member(const struct member *member, struct wire *wire)
{
    wire_put(wire, 1, member->role);
    if (member->role == ROLE_VACANT)
        return;

    wire_put(wire, 1, member->rotating * MEMBER_ROTATING | member->barred * MEMBER_BARRED);
    wire_put(wire, 2, member->id);
    wire_put_bytes(wire, member->uuid, UUID_BYTES);
    wire_put(wire, 8, member->size);
    wire_put(wire, 8, member->seen);
    wire_put(wire, 8, member->rolled_back);
    for (int kind = 0; kind < FAULT_KINDS; kind++)
        wire_put(wire, 8, member->faults[kind]);
    wire_put_text(wire, member->domain);
    wire_put_text(wire, member->path);
}

static void decode_member(struct member *member, struct wire *wire)
{
    unsigned role = wire_get(wire, 1);
    wire->overrun |= role > ROLE_LEAVING;
    if (role == ROLE_VACANT || wire->overrun)
        return;

    unsigned flags = wire_get(wire, 1);
    member->role = role;
    member->rotating = flags & MEMBER_ROTATING;
    member->barred = flags & MEMBER_BARRED;
    member->id = wire_get(wire, 2);
    wire_get_bytes(wire, member->uuid, UUID_BYTES);
    member->size = wire_get(wire, 8);
    member->seen = wire_get(wire, 8);
    member->rolled_back = wire_get(wire, 8);
    for (int kind = 0; kind < FAULT_KINDS; kind++)
        member->faults[kind] = wire_get(wire, 8);
    wire_get_text(wire, member->domain, sizeof member->domain);
    wire_get_text(wire, member->path, sizeof member->path);
    wire->overrun |= member->size < 2 * LABEL_BYTES || member->size > INT64_MAX;
}

static void encode_members(const struct root *root, struct wire *wire)
{
    unsigned count = MAX_NODES;

    while (count && root->members[count - 1].role == ROLE_VACANT)
        count--;
    wire_put(wire, 1, count);
    for (unsigned i = 0; i < count; i++)
        encode_member(&root->members[i], wire);
}

static void decode_members(struct root *root, struct wire *wire)
{
    unsigned count = wire_get(wire, 1);

    wire->overrun |= count > MAX_NODES;
    for (unsigned i = 0; !wire->overrun && i < count; i++)
        decode_member(&root->members[i], wire);
}

static void encode_mirrors(const struct mirror_list *list, struct wire *wire)
{
    wire_put(wire, 4, list->count);
    for (size_t i = 0; i < list->count; i++) {
        struct mirror mirror = mirror_list_get(list, i);
        mirror_encode(&mirror, wire);
    }
}

static int decode_mirrors(const struct root *root, const struct label *label,
                          struct mirror_list *list, struct wire *wire)
{
    for (size_t count = wire_get(wire, 4); count > 0; count--) {
        struct mirror mirror = mirror_decode(wire);
        if (mirror.count == 0)
            return -EUCLEAN;

        for (unsigned copy = 0; copy < mirror.count; copy++) {
            struct place place = mirror.places[copy];
            if (place.node >= MAX_NODES ||
                place.slot >= slots_in(root->members[place.node].size, label->column_bytes))
                return -EUCLEAN;
        }
        if (mirror_list_push(list, &mirror) < 0)
            return -ENOMEM;
    }
    return 0;
}

static void encode_top(const struct tree_top *top, struct wire *wire)
{
    wire_put(wire, 4, top->pages);
    for (unsigned i = 0; i < tree_branches_for(top->pages); i++)
        wire_put(wire, 8, top->branches[i]);
}

static void decode_top(struct tree_top *top, uint32_t most_pages, struct wire *wire)
{
    top->pages = wire_get(wire, 4);
    wire->overrun |= top->pages > most_pages;
    for (unsigned i = 0; !wire->overrun && i < tree_branches_for(top->pages); i++)
        top->branches[i] = wire_get(wire, 8);
}

static void encode_ledger(const struct ledger_top *ledger, struct wire *wire)
{
    wire_put(wire, 1, ledger->width);
    wire_put(wire, 4, ledger->mirrors);
    encode_top(&ledger->tree, wire);
}

static void decode_ledger(struct ledger_top *ledger, unsigned copies, struct wire *wire)
{
    ledger->width = wire_get(wire, 1);
    ledger->mirrors = wire_get(wire, 4);
    wire->overrun |= ledger->width < copies || ledger->width > MIRROR_MAX_COPIES;
    decode_top(&ledger->tree, TREE_MAX_PAGES, wire);
}

/* An encrypted root has its members early, in the clear part, whose length is returned. */
static size_t encode(const struct root *root, bool encrypted, struct wire *wire)
{
    const uint8_t *start = wire->at;

    lineage_encode(&root->lineage, wire);
    if (encrypted)
        encode_members(root, wire);
    size_t clear_length = wire->at - start;

    wire_put(wire, 1, (root->clean ? FLAG_CLEAN : 0) | (root->ledger.width ? FLAG_LEDGER : 0));
    wire_put(wire, 1, root->copies);
    wire_put(wire, 8, root->journal_id);
    wire_put(wire, 4, root->journal_end);
    counters_encode(&root->counters, wire);
    encode_top(&root->top, wire);
    if (!encrypted)
        encode_members(root, wire);
    encode_mirrors(&root->journal, wire);
    encode_mirrors(&root->pages, wire);
    if (root->ledger.width)
        encode_ledger(&root->ledger, wire);
    return clear_length;
}

int root_encode(const struct root *root, const struct label *label, const struct key *master,
                struct envelope *out)
{
    *out = (struct envelope){.generation = lineage_generation(&root->lineage),
                             .promise = root->lineage.promise,
                             .buffer = buffer_new(ROOT_PLACE_BYTES)};
    if (!out->buffer)
        return -ENOMEM;

    struct wire wire =
        wire_over(envelope_body(out), ROOT_MAX_BODY - (master ? ROOT_TRAILER_BYTES : 0));
    size_t clear_length = encode(root, master, &wire);
    out->body_length = wire.at - envelope_body(out);

    int result = wire.overrun ? -ENOSPC : 0;
    if (result == 0 && master)
        result = envelope_encrypt(out, clear_length, master);
    if (result < 0) {
        buffer_release(out->buffer);
        return result;
    }
    envelope_seal(out, label);
    return 0;
}

static int decode_lineage(const struct envelope *envelope, struct wire *wire, struct lineage *out)
{
    *wire = wire_over(envelope_body(envelope), envelope->body_length);
    lineage_decode(out, wire);
    out->promise = envelope->promise;
    return wire->overrun || lineage_generation(out) != envelope->generation ||
                   out->promise < out->history[0].epoch || out->promise == UINT32_MAX
               ? -EUCLEAN
               : 0;
}

int root_decode_lineage(const struct envelope *envelope, struct lineage *out)
{
    struct wire wire;
    return decode_lineage(envelope, &wire, out);
}

static int decode(const struct envelope *envelope, const struct label *label, bool encrypted,
                  struct root *root)
{
    struct wire wire;
    if (decode_lineage(envelope, &wire, &root->lineage) < 0)
        return -EUCLEAN;
    if (encrypted)
        decode_members(root, &wire);

    unsigned flags = wire_get(&wire, 1);
    root->clean = flags & FLAG_CLEAN;
    root->copies = wire_get(&wire, 1);
    root->journal_id = wire_get(&wire, 8);
    root->journal_end = wire_get(&wire, 4);
    counters_decode(&root->counters, &wire);
    decode_top(&root->top, flags & FLAG_LEDGER ? TREE_MAX_PAGES : ROOT_MAX_PAGES, &wire);
    if (flags & ~(FLAG_CLEAN | FLAG_LEDGER) || root->copies == 0 ||
        root->copies > MIRROR_MOST_WANTED)
        return -EUCLEAN;
    if (!encrypted)
        decode_members(root, &wire);

    int result = decode_mirrors(root, label, &root->journal, &wire);
    if (result == 0)
        result = decode_mirrors(root, label, &root->pages, &wire);
    if (flags & FLAG_LEDGER)
        decode_ledger(&root->ledger, root->copies, &wire);
    if (result == 0 && (wire.overrun || root->journal.count == 0 ||
                        root->journal.count * label->column_bytes > LONGEST_JOURNAL))
        result = -EUCLEAN;
    return result;
}

static int decrypt(const struct envelope *envelope, const struct label *label,
                   const struct key *master, struct root *root)
{
    struct envelope plain;
    int result = envelope_decrypt(envelope, master, &plain);
    if (result < 0)
        return result;

    result = decode(&plain, label, true, root);
    buffer_release(plain.buffer);
    return result;
}

static int decode_clear_part(const struct envelope *envelope, struct root *root)
{
    struct wire wire;
    if (decode_lineage(envelope, &wire, &root->lineage) < 0)
        return -EUCLEAN;

    decode_members(root, &wire);
    return wire.overrun ? -EUCLEAN : 0;
}

static int hand_over(struct root *root, int result, struct root **out)
{
    if (result < 0)
        root_free(root);
    else
        *out = root;
    return result;
}

int root_decode(const struct envelope *envelope, const struct label *label,
                const struct key *master, struct root **out)
{
    struct root *root = calloc(1, sizeof *root);
    if (!root)
        return -ENOMEM;
    return hand_over(root,
                     master ? decrypt(envelope, label, master, root)
                            : decode(envelope, label, false, root),
                     out);
}

int root_decode_members(const struct envelope *envelope, const struct label *label,
                        struct root **out)
{
    if (!(label->features & FEATURE_ENCRYPTED))
        return root_decode(envelope, label, NULL, out);

    struct root *root = calloc(1, sizeof *root);
    return root ? hand_over(root, decode_clear_part(envelope, root), out) : -ENOMEM;
}

void root_free(struct root *root)
{
    if (root) {
        free(root->journal.entries);
        free(root->pages.entries);
    }
    free(root);
}
