#include "backend/pool/unfit.h"

#include "backend/pool/internal.h"
#include "base/text.h"

#define LONGEST_COMMAND 1000
#define MOST_EXPLAINED 4

enum unfitness unfit_judge(const struct store *store, const struct labels *labels,
                           struct error *why)
{
    if (store->sector_bytes > BLOCK_BYTES) {
        fail(why, 0, "it has sectors of %ju KiB, and mendfs can write safely only up to 4 KiB",
             (uintmax_t)(store->sector_bytes / KIB));
        return UNFIT_SECTORS;
    }
    if (!*labels->foreign)
        return UNFIT_NOT;
    fail(why, 0, "it now holds %s", labels->foreign);
    return UNFIT_FOREIGN;
}

enum unfitness unfit_judge_slots(struct roster *roster, unsigned index, const struct store *store,
                                 struct error *why)
{
    if (roster_fit_slots(roster, index, store->size))
        return UNFIT_NOT;

    uint64_t size = roster_member(roster, index).size;
    fail(why, 0, "it has shrunk from %s to %s, which cuts off data",
         size_text_beside(size, store->size).text, size_text_beside(store->size, size).text);
    return UNFIT_CUT;
}

const char *unfit_remedy(enum unfitness unfit)
{
    switch (unfit) {
    case UNFIT_FOREIGN:
        return "`mendfs online --force` erases that, and takes the node back";
    case UNFIT_SECTORS:
        return "Use a disk, enclosure or loop device with smaller sectors; `nvme format` and "
               "`sg_format` can give a blank disk those";
    case UNFIT_CUT:
        return "Give it its size back, in another enclosure for example, or use `mendfs replace`";
    case UNFIT_NOT:
        break;
    }
    return "";
}

void unfit_note(struct roster *roster, unsigned index, const struct store *store,
                enum unfitness unfit, const struct error *why)
{
    if (!roster_note_cause(roster, index, store->path, unfit, why->text))
        return;

    unsigned id = roster_member(roster, index).id;
    roster_announce(roster, "node-unfit", true, (int)id, "node %u (%s) %s: %s. %s", id, store->path,
                    node_is_online(roster, index) ? "is only read"
                                                  : "stays out, and is not written",
                    why->text, unfit_remedy(unfit));
}

bool unfit_expel(struct roster *roster, unsigned index, struct store *store,
                 const struct labels *labels)
{
    struct error why;
    enum unfitness unfit =
        roster_is_writable(roster) ? unfit_judge(store, labels, &why) : UNFIT_NOT;

    if (unfit) {
        node_fail(roster, index, store, -ENODEV);
        unfit_note(roster, index, store, unfit, &why);
    }
    return unfit;
}

static enum unfitness kept_out_as(struct roster *roster, unsigned index)
{
    struct node_state node = roster_node(roster, index);
    return node.online ? UNFIT_NOT : node.unfit;
}

bool unfit_any(struct roster *roster)
{
    for (unsigned i = 0; i < roster_count(roster); i++)
        if (kept_out_as(roster, i) != UNFIT_NOT)
            return true;
    return false;
}

bool command_append_path(struct error *command, const char *path)
{
    if (!text_is_shell_word(path) || strlen(command->text) + strlen(path) > LONGEST_COMMAND)
        return false;
    error_append(command, " %s", path);
    return true;
}

static void advise_reclaiming(struct pool *pool, const char *flags, struct error *error)
{
    struct error operands = {0};
    bool whole = true;

    for (size_t i = 0; whole && i < pool->watched_paths.count; i++)
        whole = command_append_path(&operands, pool->watched_paths.items[i].path);
    error_append(error,
                 ". To erase the other data and take the nodes back, run `mendfs online "
                 "--force%s%s`",
                 flags, whole ? operands.text : " NODE...");
}

void unfit_explain(struct pool *pool, struct error *error)
{
    struct roster *roster = pool->roster;
    enum unfitness other = UNFIT_NOT;
    struct error flags = {0};
    unsigned explained = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        enum unfitness unfit = kept_out_as(roster, i);
        unsigned id = roster_node(roster, i).id;
        if (unfit && explained++ < MOST_EXPLAINED)
            error_append(error, "Node %u is out because %s. ", id, node_health(roster, i).cause);
        if (unfit == UNFIT_FOREIGN)
            error_append(&flags, " --node %u", id);
        else if (unfit)
            other = unfit;
    }

    error_append(error, "Nothing was written. Mount with -o ro to read the pool, with what is left "
                        "on such nodes");
    if (other)
        error_append(error, ". %s", unfit_remedy(other));
    if (*flags.text)
        advise_reclaiming(pool, flags.text, error);
}

int unfit_reclaim(const struct probe_result *found, uint64_t patience, struct error *error)
{
    struct store *store = found->store;

    if (!found->locked || store->ops->inspect(store, NULL) == -EBUSY)
        return fail(error, -EBUSY, "%s is in use, and was not erased. Unmount what is on it first",
                    store->path);
    int result = labels_reclaim(store, &found->labels, patience);
    return result < 0
               ? fail(error, result, "%s cannot be written: %s", store->path, strerror(-result))
               : 0;
}
