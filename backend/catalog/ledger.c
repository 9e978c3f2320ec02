#include "backend/catalog/ledger.h"

/* The list leaves the root this many mirrors early, so that it fits until the next checkpoint. */
#define ROOT_SLACK 64

/* A tree keeps what it reads. The ledger is read once, so each tree serves only this many blocks.
 */
#define BLOCKS_PER_TREE 512

static size_t mirrors_per_block(const struct ledger *ledger, unsigned width)
{
    return tree_page_bytes(ledger->shape) / mirror_bytes(width);
}

static uint32_t blocks_for(const struct ledger *ledger, size_t mirrors, unsigned width)
{
    return divide_up(mirrors, mirrors_per_block(ledger, width));
}

/* The inverse of tree_mirrors_for(). */
static uint32_t pages_in(const struct ledger *ledger, size_t mirrors)
{
    uint32_t low = 0, high = TREE_MAX_PAGES;

    while (low < high) {
        uint32_t pages = high - (high - low) / 2;
        if (tree_mirrors_for(ledger->shape, pages) <= mirrors)
            low = pages;
        else
            high = pages - 1;
    }
    return low;
}

static void publish_capacity(struct ledger *ledger)
{
    ledger->capacity = ledger_capacity_with(ledger, 0);
}

/* 0 while the root lists the mirrors. */
static unsigned width_of(const struct ledger *ledger)
{
    return ledger->listed->list.width;
}

static int read_block(const struct ledger *ledger, struct tree *tree, uint32_t number,
                      struct mirror_list *list)
{
    const struct ledger_top *top = &ledger->top;
    uint8_t block[BLOCK_BYTES];
    size_t length = mirror_bytes(top->width);
    size_t count = MIN(mirrors_per_block(ledger, top->width), top->mirrors - list->count);

    int result = tree_read(tree, tree_locate(&top->tree, number), block);
    bool lost = result == -EIO;
    if (result < 0 && !lost)
        return result;

    for (size_t i = 0; i < count; i++) {
        struct wire entry = wire_over(block + i * length, length);
        struct mirror mirror = lost ? (struct mirror){0} : mirror_decode(&entry);
        if (!lost && (entry.overrun || mirror.count == 0))
            return -EUCLEAN;
        if (mirror_list_push(list, &mirror) < 0)
            return -ENOMEM;
    }
    return 0;
}

static int read_list(struct ledger *ledger, struct mirror_list *list)
{
    const struct ledger_top *top = &ledger->top;
    struct tree *tree = NULL;
    int result = 0;

    if (top->tree.pages < blocks_for(ledger, top->mirrors, top->width) ||
        tree_mirrors_for(ledger->shape, top->tree.pages) > mirrors_count(&ledger->own) ||
        top->mirrors > tree_mirrors_for(ledger->shape, TREE_MAX_PAGES))
        return -EUCLEAN;

    for (uint32_t number = 0; result == 0 && list->count < top->mirrors; number++) {
        if (number % BLOCKS_PER_TREE == 0) {
            tree_free(tree);
            tree = tree_new(&ledger->own);
        }
        result = tree ? read_block(ledger, tree, number, list) : -ENOMEM;
    }
    tree_free(tree);
    return result;
}

void ledger_init(struct ledger *ledger, struct mirrors *listed, struct mirrors *journal,
                 const struct tree *shape)
{
    ledger->listed = listed;
    ledger->journal = journal;
    ledger->shape = shape;
    mirrors_init(&ledger->own, listed->roster);
}

void ledger_destroy(struct ledger *ledger)
{
    mirrors_destroy(&ledger->own);
}

int ledger_load(struct ledger *ledger, struct root *root)
{
    struct mirror_list list = {.width = root->ledger.width};
    int result = mirrors_load(list.width ? &ledger->own : ledger->listed, &root->pages);

    ledger->top = root->ledger;
    if (result == 0 && list.width && (result = read_list(ledger, &list)) == 0)
        result = mirrors_load(ledger->listed, &list);
    free(list.entries);
    publish_capacity(ledger);
    return result;
}

/* How many mirrors the root can list beside the journal's. */
static size_t room_in_root(const struct ledger *ledger, unsigned copies)
{
    return excess(root_most_mirrors(copies), mirrors_count(ledger->journal));
}

uint32_t ledger_capacity_with(const struct ledger *ledger, size_t more)
{
    return pages_in(ledger, mirrors_count(ledger->listed) + more);
}

uint32_t ledger_most_pages(const struct ledger *ledger, unsigned copies)
{
    size_t blocks = pages_in(ledger, room_in_root(ledger, copies));

    lock_take(&ledger->listed->lock);
    unsigned width = MAX(width_of(ledger), 2 * copies);
    lock_release(&ledger->listed->lock);
    return pages_in(ledger, blocks * mirrors_per_block(ledger, width));
}

static bool needs_ledger(const struct ledger *ledger, size_t mirrors, unsigned copies)
{
    return width_of(ledger) || mirrors + ROOT_SLACK > room_in_root(ledger, copies) ||
           mirrors + ROOT_SLACK >= tree_mirrors_for(ledger->shape, ROOT_MAX_PAGES);
}

/* An entry has room for a second set of copies, which a mirror has while it is being moved. */
static unsigned width_for(const struct ledger *ledger, unsigned copies)
{
    unsigned width = MAX(width_of(ledger), 2 * copies);

    for (size_t i = 0; !width_of(ledger) && i < mirrors_count(ledger->listed); i++)
        width = MAX(width, mirrors_get(ledger->listed, i).count);
    return width;
}

/* Readies the ledger for this many mirrors. Returns 1 if it first needs another of its own. */
static int prepare(struct ledger *ledger, size_t mirrors, unsigned copies)
{
    unsigned width = width_for(ledger, copies);
    size_t needed = tree_mirrors_for(ledger->shape, blocks_for(ledger, mirrors, width));

    if (needed > room_in_root(ledger, copies))
        return -ENOSPC;
    if (needed > mirrors_count(&ledger->own))
        return 1;
    return width == width_of(ledger) ? 0 : mirrors_set_width(ledger->listed, width);
}

int ledger_append(struct ledger *ledger, const struct mirror *mirror, unsigned copies)
{
    size_t mirrors = mirrors_count(ledger->listed) + 1;
    if (ledger->capacity == TREE_MAX_PAGES)
        return -ENOSPC;

    int result = needs_ledger(ledger, mirrors, copies) ? prepare(ledger, mirrors, copies) : 0;
    if (result >= 0)
        result = mirrors_append(result ? &ledger->own : ledger->listed, mirror);
    publish_capacity(ledger);
    return result;
}

/* What was last written stays whole, though it may list mirrors that have gone since. */
void ledger_shrink(struct ledger *ledger, uint32_t pages)
{
    mirrors_shrink(ledger->listed, tree_mirrors_for(ledger->shape, MIN(pages, TREE_MAX_PAGES)));
    publish_capacity(ledger);

    size_t mirrors = mirrors_count(ledger->listed);
    uint32_t blocks = width_of(ledger) ? blocks_for(ledger, mirrors, width_of(ledger)) : 0;
    ledger->top.mirrors = MIN(ledger->top.mirrors, mirrors);
    mirrors_shrink(&ledger->own,
                   tree_mirrors_for(ledger->shape, MAX(blocks, ledger->top.tree.pages)));
}

int ledger_begin(struct ledger *ledger, unsigned copies)
{
    for (;;) {
        int result = prepare(ledger, mirrors_count(ledger->listed), copies);
        if (result <= 0 || (result = mirrors_grow(&ledger->own, copies)) < 0)
            return result;
    }
}

int ledger_allow_copies(struct ledger *ledger, unsigned copies)
{
    return needs_ledger(ledger, mirrors_count(ledger->listed), copies)
               ? ledger_begin(ledger, copies)
               : 0;
}

bool ledger_is_new(const struct ledger *ledger)
{
    return width_of(ledger) && !ledger->top.width;
}

/* Lists the blocks that differ from what the root's ledger has. */
static size_t find_changed(struct ledger *ledger, const struct ledger_top *next,
                           struct page_image *images)
{
    size_t per_block = mirrors_per_block(ledger, next->width);
    size_t count = 0;

    for (uint32_t number = 0; number < blocks_for(ledger, next->mirrors, next->width); number++)
        if (next->width != ledger->top.width ||
            mirrors_have_changed(ledger->listed, number * per_block, per_block, ledger->stamp))
            images[count++].number = number;
    return count;
}

static void encode_block(struct ledger *ledger, unsigned width, uint32_t number, uint8_t *block)
{
    for (size_t i = 0; i < mirrors_per_block(ledger, width); i++) {
        struct mirror mirror =
            mirrors_get(ledger->listed, number * mirrors_per_block(ledger, width) + i);
        struct wire entry = wire_over(block + i * mirror_bytes(width), mirror_bytes(width));
        mirror_encode(&mirror, &entry);
    }
}

static int write_blocks(struct ledger *ledger, struct ledger_top *next, struct page_image *images,
                        size_t count)
{
    struct buffer *blocks = buffer_zeroed(count * BLOCK_BYTES);
    struct tree *tree = tree_new(&ledger->own);
    int result = blocks && tree ? 0 : -ENOMEM;

    for (size_t i = 0; result == 0 && i < count; i++) {
        encode_block(ledger, next->width, images[i].number, blocks->data + i * BLOCK_BYTES);
        images[i].bytes = blocks->data + i * BLOCK_BYTES;
    }
    if (result == 0)
        result = tree_write(tree, &next->tree, blocks_for(ledger, next->mirrors, next->width),
                            images, count);
    tree_free(tree);
    buffer_release(blocks);
    return result;
}

int ledger_write(struct ledger *ledger)
{
    struct ledger_top *next = &ledger->written;

    *next = ledger->top;
    ledger->written_stamp = mirrors_stamp(ledger->listed);
    if (!width_of(ledger))
        return 0;
    next->width = width_of(ledger);
    next->mirrors = mirrors_count(ledger->listed);

    uint32_t blocks = blocks_for(ledger, next->mirrors, next->width);
    struct page_image *images = calloc(blocks + 1, sizeof *images);
    if (!images)
        return -ENOMEM;
    size_t count = find_changed(ledger, next, images);
    int result =
        count || blocks != next->tree.pages ? write_blocks(ledger, next, images, count) : 0;
    free(images);
    return result;
}

void ledger_adopt(struct ledger *ledger)
{
    ledger->top = ledger->written;
    ledger->stamp = ledger->written_stamp;
}

/* Releases that know of no ledger must find that out from any node that has such a root. */
static int label_node(struct roster *roster, unsigned index)
{
    struct store *store =
        roster_features(roster, index) & FEATURE_LEDGER ? NULL : roster_store(roster, index);
    if (!store)
        return 0;

    struct label label = roster_label(roster, index);
    label.features |= FEATURE_LEDGER;
    int result = labels_write(store, &label, false, roster_deadline(roster));
    if (result == 0) {
        roster_note_headers(roster, index, label.features, 0);
    } else if (result != -ENOMEM) {
        node_fail(roster, index, store, result);
    }
    store_release(store);
    return result == -ENOMEM ? result : 0;
}

int ledger_encode_root(struct ledger *ledger, struct root *root, struct envelope *out)
{
    struct mirrors *row = ledger->top.width ? &ledger->own : ledger->listed;

    for (unsigned i = 0; ledger->top.width && i < roster_count(row->roster); i++)
        if (label_node(row->roster, i) < 0)
            return -ENOMEM;

    root->ledger = ledger->top;
    lock_take(&row->lock);
    root->pages = row->list;
    root->journal = ledger->journal->list;
    int result = root_encode(root, roster_pool_label(row->roster), roster_key(row->roster), out);
    lock_release(&row->lock);
    return result;
}

int ledger_mend(struct ledger *ledger, size_t mirror, enum mend_depth depth,
                struct mend_report *report)
{
    struct tree *tree = tree_new(&ledger->own);
    int result = tree ? tree_mend(tree, &ledger->top.tree, mirror, depth, report) : -ENOMEM;

    tree_free(tree);
    return result;
}
