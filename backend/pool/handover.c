#include "backend/pool/handover.h"

#include <ctype.h>
#include <unistd.h>

#include "backend/node/heartbeat.h"
#include "backend/pool/unfit.h"
#include "base/path.h"
#include "base/text.h"

static int check_domain(const char *domain, struct error *error)
{
    size_t length = strlen(domain);

    for (size_t i = 0; i < length; i++)
        if (iscntrl((unsigned char)domain[i]))
            length = 0;
    if (length == 0 || length >= DOMAIN_MAX_NAME)
        return fail(error, -EINVAL,
                    "'%s' is no name for a domain: it needs 1 to %d printable bytes", domain,
                    DOMAIN_MAX_NAME - 1);
    return 0;
}

int handover_check_apart(const char *a, const char *b, struct error *error)
{
    if (is_uri(a) || is_uri(b))
        return 0;
    if (path_is_within(a, b))
        return fail(error, -EEXIST, "node %s lies inside node %s", a, b);
    return path_is_within(b, a) ? fail(error, -EEXIST, "node %s lies inside node %s", b, a) : 0;
}

static bool any_is_busy(const struct handover *handover)
{
    for (size_t i = 0; i < handover->count; i++)
        if (handover->candidates[i].found.store && !handover->candidates[i].found.locked)
            return true;
    return false;
}

static int probe_all(struct handover *handover, const struct pool_options *options,
                     struct error *error)
{
    /* udev, or a pool that has just been unmounted, holds a store for a moment. */
    for (uint64_t until = clock_now() + 2 * SECOND;; clock_sleep(50 * MILLISECOND)) {
        candidates_probe(handover->candidates, handover->count, STORE_NEW, options);
        int result = candidates_check_distinct(handover->candidates, handover->count, error);
        if (result < 0 || !any_is_busy(handover) || clock_now() > until)
            return result;
    }
}

int handover_open(struct handover *handover, const struct node_spec *specs, size_t count,
                  const struct pool_options *options, struct error *error)
{
    *handover = (struct handover){0};
    if (count == 0 || count > MAX_NODES)
        return fail(error, -EINVAL, "a pool has at most %d nodes", MAX_NODES);
    struct candidate *candidates = calloc(count, sizeof *candidates);
    if (!candidates)
        return fail(error, -ENOMEM, "out of memory");
    *handover = (struct handover){candidates, specs, count};

    int result = 0;
    for (size_t i = 0; result == 0 && i < count; i++) {
        result = store_absolute_path(specs[i].path, candidates[i].path, error);
        if (result == 0 && specs[i].domain)
            result = check_domain(specs[i].domain, error);
    }
    if (result == 0)
        result = probe_all(handover, options, error);
    for (size_t i = 0; result == 0 && i < count; i++) {
        for (size_t j = 0; result == 0 && j < i; j++)
            result = handover_check_apart(candidates[i].path, candidates[j].path, error);
        if (result == 0 && !candidates[i].found.store)
            result =
                fail(error, -ENODEV, "%s: %s", candidates[i].path, candidates[i].found.error.text);
    }
    return result;
}

void handover_clear(struct handover *handover)
{
    for (size_t i = 0; i < handover->count; i++)
        probe_result_clear(&handover->candidates[i].found);
    free(handover->candidates);
    *handover = (struct handover){0};
}

/* -EEXIST, with what it is, if the store holds anything. */
static int find_contents(const struct probe_result *found, struct error *what)
{
    struct store *store = found->store;
    int result = store->ops->inspect ? store->ops->inspect(store, what) : 0;

    if (result < 0 && result != -EEXIST)
        return result;
    if (found->result == 0 && *found->labels.foreign)
        return fail(what, -EEXIST, "%s", found->labels.foreign);
    if (found->result == 0)
        return fail(what, -EEXIST, "a node of the mendfs pool %s",
                    uuid_text(found->labels.label.pool).text);
    if (found->result == -EBADMSG || found->result == -EPROTO || found->result == -ENODEV)
        return fail(what, -EEXIST, "a node of a mendfs pool");
    if (found->result == -ENODATA || store->elastic)
        return result;
    return fail(what, -EIO, "%s", found->error.text);
}

int handover_check_unused(const struct handover *handover, const struct heartbeat *own, bool force,
                          struct error *error)
{
    uint64_t since = clock_now();

    for (size_t i = 0; i < handover->count; i++) {
        struct candidate *candidate = &handover->candidates[i];
        struct error what;

        if (!candidate->found.locked)
            return fail(error, -EBUSY, "%s is in use: it is mounted, or part of a running pool",
                        candidate->path);
        if (unfit_judge(candidate->found.store, &candidate->found.labels, &what) == UNFIT_SECTORS)
            return fail(error, -ENOTSUP, "%s: %s; nothing was changed. %s", candidate->path,
                        what.text, unfit_remedy(UNFIT_SECTORS));
        int result =
            force && candidate->found.result == 0
                ? heartbeat_await_silence(own, candidate->found.store, &candidate->found.labels,
                                          since, DEFAULT_DEADLINE, &what)
                : 0;
        if (result == -EBUSY)
            return fail(error, result, "%s; nothing was changed", what.text);
        if (result == 0)
            result = find_contents(&candidate->found, &what);
        if (result == -EEXIST && !force)
            return fail(error, result, "%s already holds %s; nothing was changed. --force %s",
                        candidate->path, what.text,
                        candidate->found.store->elastic && candidate->found.result != 0
                            ? "uses the directory all the same"
                            : "erases it");
        if (result < 0 && result != -EEXIST)
            return fail(error, result, "%s: %s", candidate->path, what.text);
    }
    return 0;
}

uint64_t handover_size(const struct handover *handover, size_t index, uint64_t cap)
{
    const struct store *store = handover->candidates[index].found.store;

    if (!store->elastic)
        return store->size;
    return round_down(cap ? MIN(cap, store->most) : MIN(store->host_size, store->most),
                      BLOCK_BYTES);
}

struct member handover_member(const struct handover *handover, size_t index, uint64_t cap)
{
    const struct store *store = handover->candidates[index].found.store;
    const char *domain = handover->specs[index].domain;
    struct member member = {.role = ROLE_ACTIVE, .size = handover_size(handover, index, cap)};

    random_uuid(member.uuid);
    text_copy(member.domain, sizeof member.domain, domain ? domain : store->domain);
    text_copy(member.path, sizeof member.path, store->path);

    /* Beside nodes on other hosts, the local ones fail together too. */
    for (size_t i = 0; !*member.domain && i < handover->count; i++)
        if (*handover->candidates[i].found.store->domain)
            gethostname(member.domain, sizeof member.domain - 1);
    return member;
}

/* A host may have several addresses, and a server may take any name for its export. */
static int check_no_alias(const struct handover *handover, size_t index, uint64_t patience,
                          struct error *error)
{
    const struct probe_result *before = &handover->candidates[index].found;
    struct labels now;
    bool any_shared = false;

    for (size_t i = 0; i <= index; i++)
        any_shared |= handover->candidates[i].found.store->shared;
    if (!any_shared || labels_peek(before->store, patience, &now) < 0)
        return 0;
    buffer_release(now.newest.buffer);
    if (before->result == 0 && memcmp(now.label.node, before->labels.label.node, UUID_BYTES) == 0)
        return 0;
    return fail(error, -EEXIST,
                "the same node is listed twice: %s is another name for one before it. Those have "
                "been labelled, so use --force with the corrected list",
                before->store->path);
}

int handover_label(const struct handover *handover, size_t index, struct roster *roster,
                   const struct member *member, struct error *error)
{
    struct store *store = handover->candidates[index].found.store;
    struct label label = *roster_pool_label(roster);
    struct error cause;

    int result = check_no_alias(handover, index, roster_deadline(roster), error);
    if (result < 0)
        return result;

    label.keys = roster_keyring(roster);
    memcpy(label.node, member->uuid, UUID_BYTES);
    store->size = label.size = member->size;
    store->node_size = 0;
    result = store->ops->prepare ? store->ops->prepare(store, &cause) : 0;
    if (result < 0)
        return fail(error, result == -EINVAL ? -EIO : result, "%s: %s", store->path, cause.text);

    result = labels_write(store, &label, true, roster_deadline(roster));
    return result < 0 ? fail(error, result == -ENOMEM ? result : -EIO, "%s cannot be written: %s",
                             store->path, strerror(-result))
                      : 0;
}
