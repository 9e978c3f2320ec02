#include "backend/catalog/pages.h"

#include "backend/catalog/pages_internal.h"

/* A record is in memory twice, and is put together under the catalog's lock. */
#define LONGEST_RECORD (32 * MIB)

/*
 * What holds whenever a commit looks at the pages, which it does with the catalog's lock held:
 *
 *   1. The overlay knows all that the next record must hold.
 *   2. The sizes that are published for those without the lock are the overlay's.
 *   3. Only a commit changes the tree's top, and the next root will name the one that is read.
 *   4. No generation is published that the latest root has not reached.
 */
static void assert_invariants(const struct pages *pages)
{
    assert_held(LOCK_COMMIT);
    assert_held(LOCK_CATALOG);
    debug_assert(overlay_is_consistent(&pages->overlay));
    debug_assert(pages->page_count == pages->overlay.page_count);
    debug_assert(pages->held_pages == pages->overlay.pages.count);
    debug_assert(pages->top.pages == pages->root->top.pages);
    debug_assert(
        memcmp(pages->top.branches, pages->root->top.branches, sizeof pages->top.branches) == 0);
    debug_assert(pages->generation <= lineage_generation(&pages->root->lineage));
}

static void publish_sizes(struct pages *pages)
{
    atomic_store_explicit(&pages->page_count, pages->overlay.page_count, memory_order_relaxed);
    atomic_store_explicit(&pages->held_pages, pages->overlay.pages.count, memory_order_relaxed);
}

int pages_open(struct roster *roster, struct root *root, struct pages **out)
{
    struct pages *pages = calloc(1, sizeof *pages);
    if (!pages)
        return -ENOMEM;

    lock_init(&pages->lock, LOCK_CATALOG);
    pages->roster = roster;
    pages->copies = root->copies;
    pages->generation = lineage_generation(&root->lineage);
    pages->top = root->top;
    pages->counters = root->counters;
    pages->overlay.page_count = root->top.pages;
    pages->journal.id = root->journal_id;
    publish_sizes(pages);

    mirrors_init(&pages->row, roster);
    mirrors_init(&pages->journal.row, roster);
    pages->tree = tree_new(&pages->row);
    loads_init(&pages->loads, pages->tree);
    pages->root = malloc(sizeof *root);
    ledger_init(&pages->ledger, &pages->row, &pages->journal.row, pages->tree);

    int result = pages->tree && pages->root ? ledger_load(&pages->ledger, root) : -ENOMEM;
    if (result == 0)
        result = mirrors_load(&pages->journal.row, &root->journal);
    if (result < 0) {
        pages_close(pages);
        return result;
    }
    *pages->root = *root;
    *out = pages;
    return 0;
}

static int add_first_mirrors(struct pages *pages, uint64_t journal_bytes)
{
    for (uint64_t bytes = 0; bytes < journal_bytes; bytes += roster_column_bytes(pages->roster)) {
        int result = mirrors_grow(&pages->journal.row, pages->copies);
        if (result < 0)
            return result;
    }
    return pages_grow(pages, SPARE_PAGES, pages->copies);
}

int pages_create(struct roster *roster, unsigned copies, uint64_t journal_bytes, struct pages **out)
{
    struct root *root = calloc(1, sizeof *root);
    if (!root)
        return -ENOMEM;
    root->copies = copies;
    root->lineage.promise = 1;
    lineage_begin_mount(&root->lineage);

    struct pages *pages;
    int result = pages_open(roster, root, &pages);
    root_free(root);
    if (result < 0)
        return result;

    if ((result = add_first_mirrors(pages, journal_bytes)) < 0) {
        pages_close(pages);
        return result;
    }
    *out = pages;
    return 0;
}

void pages_close(struct pages *pages)
{
    if (!pages)
        return;
    loads_await(&pages->loads, pages->loads.begun);
    pages_forget_tails(pages);
    overlay_clear(&pages->overlay);
    tree_free(pages->tree);
    ledger_destroy(&pages->ledger);
    mirrors_destroy(&pages->row);
    mirrors_destroy(&pages->journal.row);
    free(pages->root);
    free(pages);
}

static int apply_record(void *context, const uint8_t *record, size_t length)
{
    struct pages *pages = context;
    return record_apply(record, length, &pages->counters, &pages->overlay, &pages->tails);
}

int pages_replay(struct pages *pages)
{
    if (pages->root->clean)
        return 0;

    uint32_t end = pages->root->journal_end;
    int result = journal_replay(&pages->journal, end, apply_record, pages, &pages->replayed);
    publish_sizes(pages);
    return result == 0 && end == JOURNAL_OPEN && !pages_journal_is_reachable(pages) ? -EIO : result;
}

const tail_list *pages_tails(const struct pages *pages)
{
    return &pages->tails;
}

void pages_forget_tails(struct pages *pages)
{
    free(pages->tails.items);
    buffer_release(pages->replayed);
    pages->tails = (tail_list){0};
    pages->replayed = NULL;
}

struct lock *pages_lock(struct pages *pages)
{
    return &pages->lock;
}

int pages_try_read(struct pages *pages, struct attempt *attempt, uint32_t number, uint8_t *out)
{
    const uint8_t *bytes = overlay_get(&pages->overlay, number);
    if (!bytes)
        return loads_read(&pages->loads, attempt, tree_locate(&pages->top, number), out);
    memcpy(out, bytes, BLOCK_BYTES);
    return 0;
}

int pages_read(struct pages *pages, uint32_t number, uint8_t *out)
{
    return pages_try_read(pages, NULL, number, out);
}

void pages_limit_cache(struct pages *pages, uint64_t bytes)
{
    tree_limit_cache(pages->tree, bytes);
}

struct cold_reads pages_cold_reads(const struct pages *pages)
{
    return (struct cold_reads){pages->loads.begun, pages->loads.patient_reads,
                               pages->loads.plain_reads};
}

void pages_await_outdated_loads(struct pages *pages)
{
    assert_held(LOCK_COMMIT);
    loads_await(&pages->loads, pages->outdated_loads);
}

int pages_write(struct pages *pages, uint32_t number, const uint8_t *bytes)
{
    int result = overlay_put(&pages->overlay, number, bytes);
    publish_sizes(pages);
    return result;
}

void pages_truncate(struct pages *pages, uint32_t count)
{
    overlay_truncate(&pages->overlay, count);
    publish_sizes(pages);
}

struct counters *pages_counters(struct pages *pages)
{
    return &pages->counters;
}

int pages_reserved_bytes(const struct pages *pages)
{
    return (int)(BLOCK_BYTES - tree_page_bytes(pages->tree));
}

uint32_t pages_count(const struct pages *pages)
{
    return pages->page_count;
}

size_t pages_held_bytes(const struct pages *pages)
{
    return (size_t)pages->held_pages * BLOCK_BYTES;
}

uint64_t pages_generation(const struct pages *pages)
{
    return pages->generation;
}

const struct lineage *pages_lineage(const struct pages *pages)
{
    return &pages->root->lineage;
}

struct ledger *pages_ledger(struct pages *pages)
{
    return &pages->ledger;
}

uint32_t pages_capacity(const struct pages *pages)
{
    return pages->ledger.capacity;
}

int pages_grow(struct pages *pages, uint32_t count, unsigned copies)
{
    while (pages_capacity(pages) < count) {
        struct mirror mirror;
        int result = mirror_place(pages->roster, copies, &mirror);
        if (result < 0)
            return result;
        if ((result = ledger_append(&pages->ledger, &mirror, pages->copies)) < 0) {
            slots_release(pages->roster, mirror.places, mirror.count, false);
            return result;
        }
    }
    return 0;
}

static int encode_root(struct pages *pages, struct envelope *out)
{
    struct root *root = pages->root;

    root->copies = pages->copies;
    for (unsigned i = 0; i < MAX_NODES; i++)
        root->members[i] = roster_member(pages->roster, i);
    return ledger_encode_root(&pages->ledger, root, out);
}

static int for_all_nodes(struct pages *pages, const struct envelope *envelope, bool flush)
{
    struct roster *roster = pages->roster;
    struct batch *batch = batch_new();

    for (unsigned i = 0; i < roster_count(roster); i++) {
        uint64_t size = pages->root->members[i].size;
        for (unsigned end = 0; node_is_online(roster, i) && end < (flush ? 1 : 2); end++)
            node_request(roster, batch, i,
                         flush
                             ? (struct io){.kind = IO_FLUSH}
                             : envelope_write(envelope, size, end, !roster_root_place(roster, i)));
    }
    int result = nodes_run(roster, batch, PATIENT);
    batch_free(batch);
    return result;
}

static int send_root(struct pages *pages)
{
    struct roster *roster = pages->roster;
    struct envelope envelope;

    pages->generation = lineage_generation(&pages->root->lineage);
    int result = encode_root(pages, &envelope);
    if (result < 0)
        return result;
    result = for_all_nodes(pages, &envelope, false);
    if (result == 0)
        result = for_all_nodes(pages, &envelope, true);
    buffer_release(envelope.buffer);

    if (result == 0)
        roster_note_root(roster, envelope.generation);
    return result;
}

int pages_promise(struct pages *pages, uint32_t promised)
{
    pages->root->lineage.promise = MAX(promised, pages->root->lineage.promise) + 1;

    /* If a killed program left a node's newest root in a cache, its other one must not go yet. */
    int result = for_all_nodes(pages, NULL, true);
    return result < 0 ? result : send_root(pages);
}

int pages_begin_mount(struct pages *pages)
{
    int result = pages->journal.next ? journal_settle(&pages->journal) : 0;
    if (result < 0)
        return result;

    pages->root->journal_end = pages->journal.next;
    lineage_begin_mount(&pages->root->lineage);
    return send_root(pages);
}

int pages_write_root(struct pages *pages)
{
    lineage_advance(&pages->root->lineage);
    return send_root(pages);
}

int pages_freeze_record(struct pages *pages, const tail_list *tails, struct freeze *out)
{
    assert_invariants(pages);
    size_t length = record_bytes(&pages->overlay, tails->items, tails->count);
    if (length > MIN(journal_room(&pages->journal), LONGEST_RECORD))
        return -EFBIG;
    return record_encode(&pages->counters, &pages->overlay, tails->items, tails->count,
                         &out->record);
}

size_t pages_journal_mirrors(struct pages *pages)
{
    return mirrors_count(&pages->journal.row);
}

size_t pages_usual_journal_mirrors(struct pages *pages)
{
    uint64_t usual = pages->root->counters.values[COUNTER_JOURNAL_MIRRORS];
    return usual && usual < pages_journal_mirrors(pages) ? usual : pages_journal_mirrors(pages);
}

int pages_freeze_checkpoint(struct pages *pages, struct freeze *out)
{
    assert_invariants(pages);
    if (out->carry.tails.count)
        pages->counters.values[COUNTER_JOURNAL_MIRRORS] = pages_usual_journal_mirrors(pages);
    out->counters = pages->counters;
    out->top = pages->top;
    out->page_count = pages->overlay.page_count;
    return overlay_snapshot(&pages->overlay, &out->snapshot);
}

void freeze_free(struct freeze *freeze)
{
    buffer_release(freeze->record.buffer);
    freeze->record.buffer = NULL;
    carry_free(&freeze->carry);
    overlay_snapshot_free(&freeze->snapshot);
}

int pages_write_record(struct pages *pages, const struct freeze *freeze)
{
    return journal_append(&pages->journal, freeze->record.buffer->data, freeze->record.length);
}

static int write_carry(struct pages *pages, struct freeze *freeze)
{
    size_t of_ledger = mirrors_count(&pages->ledger.own),
           usual = pages_usual_journal_mirrors(pages);
    size_t in_root = of_ledger ? of_ledger : mirrors_count(&pages->row);
    size_t most = MIN(LONGEST_JOURNAL / roster_column_bytes(pages->roster),
                      excess(root_most_mirrors(pages->copies), in_root));
    struct carry_terms terms = {&freeze->counters, freeze->page_count, pages->copies, usual,
                                MAX(most, usual)};

    return carry_write(&freeze->carry, &pages->journal, &terms);
}

int pages_write_checkpoint(struct pages *pages, struct freeze *freeze)
{
    pages_await_outdated_loads(pages);
    int result = freeze->carry.tails.count ? write_carry(pages, freeze) : 0;
    if (result == 0)
        result = tree_write(pages->tree, &freeze->top, freeze->page_count, freeze->snapshot.images,
                            freeze->snapshot.count);
    freeze->cost = tree_write_cost(pages->tree);

    /* After the pages, since writing them shows which copies have become stale. */
    return result < 0 ? result : ledger_write(&pages->ledger);
}

void pages_drop_checkpoint(struct pages *pages, const struct freeze *freeze)
{
    carry_undo(&freeze->carry, &pages->journal);
}

/* An empty journal moves without copying anything. A mirror that cannot move stays as it is. */
static void restart_journal(struct pages *pages)
{
    struct mirrors *row = &pages->journal.row;

    mirrors_shrink(row, pages_usual_journal_mirrors(pages));
    for (size_t i = 0; i < mirrors_count(row); i++) {
        mirrors_recruit(row, i, pages->copies);
        struct mirror mirror = mirrors_get(row, i);
        for (unsigned copy = 0; copy < mirror.count; copy++)
            mirrors_set_stale(row, i, mirror.places[copy].node, false);
        mirrors_note_absences(row, i);
        mirrors_dismiss(row, i, pages->copies);
    }
    pages->journal.id = random_id();
    pages->journal.next = 0;
}

void pages_adopt_checkpoint(struct pages *pages, const struct freeze *freeze, bool clean)
{
    lock_take(&pages->lock);
    pages->top = pages->root->top = freeze->top;
    pages->outdated_loads = pages->loads.begun;
    overlay_drop_unchanged(&pages->overlay);
    publish_sizes(pages);
    assert_invariants(pages);
    lock_release(&pages->lock);

    pages->root->counters = freeze->counters;
    pages->root->clean = clean;
    if (freeze->carry.tails.count)
        carry_adopt(&freeze->carry, &pages->journal);
    else
        restart_journal(pages);
    pages->root->journal_id = pages->journal.id;
    pages->root->journal_end = JOURNAL_OPEN;

    ledger_adopt(&pages->ledger);
    ledger_shrink(&pages->ledger, MAX(freeze->page_count, pages->page_count) + SPARE_PAGES);
}

void pages_release_retired(struct pages *pages)
{
    struct mirrors *rows[] = ALL_ROWS(pages);

    /* Invariant 1: a load may have looked up its mirror before a copy was retired. */
    if (pages->row.retired.count)
        loads_await(&pages->loads, pages->loads.begun);
    for (size_t row = 0; row < LENGTH(rows); row++)
        mirrors_release_retired(rows[row]);
}
