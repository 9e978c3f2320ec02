#include "backend/pool/search.h"

#include <errno.h>

#define STEP_BYTES (4 * MIB)

bool search_may_help(const struct probe_result *found)
{
    return (found->result == -ENODATA || found->result == -EBADMSG || found->result == -EIO) &&
           found->store && !found->store->elastic;
}

bool search_at_size(struct probe_result *found, uint64_t node_size, uint64_t patience)
{
    struct store *store = found->store;
    if (!search_may_help(found) || node_size == store->size ||
        !label_suits_store(node_size, store->size))
        return false;

    store->node_size = node_size;
    if (labels_read(store, patience, &found->labels, NULL) < 0) {
        store->node_size = 0;
        return false;
    }
    found->result = 0;
    return true;
}

bool search_by_root(struct probe_result *found, const struct root *root, uint64_t patience)
{
    for (unsigned i = 0; i < MAX_NODES; i++) {
        const struct member *member = &root->members[i];
        bool tried = member->role == ROLE_VACANT;
        for (unsigned j = 0; !tried && j < i; j++)
            tried = root->members[j].size == member->size;
        if (!tried && search_at_size(found, member->size, patience))
            return true;
    }
    return false;
}

bool search_by_roster(struct probe_result *found, struct roster *roster)
{
    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        if (member.role != ROLE_VACANT && !node_is_online(roster, i) &&
            search_at_size(found, member.size, roster_deadline(roster)))
            return true;
    }
    return false;
}

/* A header counts only where its own size puts it. Any other is a partition's, or in a file. */
static bool search_in(struct probe_result *found, const struct io *read, uint64_t patience)
{
    for (uint64_t at = read->length; at > 0;) {
        struct label label;

        at -= BLOCK_BYTES;
        if (label_decode(read->data + at, &label, NULL) == 0 &&
            label.size == read->offset + at + LABEL_BYTES &&
            search_at_size(found, label.size, patience))
            return true;
    }
    return false;
}

bool search_backwards(struct probe_result *found, uint64_t most, uint64_t patience)
{
    struct buffer *buffer = search_may_help(found) ? buffer_new(STEP_BYTES) : NULL;
    if (!buffer)
        return false;

    uint64_t end = found->store->size, lowest = MAX(excess(end, most), LABEL_BYTES);
    while (end > lowest) {
        uint64_t start = excess(end, STEP_BYTES);
        struct io read = {IO_READ, start, end - start, buffer, buffer->data, 0};
        struct batch *batch = batch_new();

        batch_add(batch, found->store, &read);
        int result = batch_finish(batch, patience);
        if (result == 0 ? search_in(found, &read, patience) : result != -EIO)
            break;
        end = start;
    }
    buffer_release(buffer);
    return found->result == 0;
}
