#include "backend/stripe/recover.h"

#include "backend/stripe/assist.h"
#include "backend/stripe/fetch.h"

/* A range of bytes within the window of every symbol. Normally it is all of the window. */
struct slice {
    uint32_t offset, length;
};

/* How the symbols stand within one slice. The three sets share an allocation. */
struct survey {
    uint64_t *lost, *needed, *held;
    size_t words;
    bool any_needed;
};

static struct span locate_symbol(const struct image *image, unsigned symbol, struct slice slice)
{
    unsigned alpha = image->codec->shape->alpha;
    return (struct span){symbol / alpha, symbol % alpha * image->width + slice.offset,
                         slice.length};
}

/* Queues the wanted blocks that can be read. Returns whether any wanted block cannot. */
static bool queue_wanted(struct image *image)
{
    bool lacking = false;

    for (unsigned column = 0; column < image->codec->shape->columns; column++) {
        struct pane *pane = &image->panes[column];
        for (uint32_t block = 0; pane->states && block < image->blocks; block++) {
            if ((pane->states[block] & (BLOCK_WANTED | BLOCK_GOOD)) != BLOCK_WANTED)
                continue;
            if (pane_offers(pane, block))
                pane->states[block] |= BLOCK_QUEUED;
            else
                lacking = true;
        }
    }
    return lacking;
}

static int queue_span(struct image *image, struct span span)
{
    struct pane *pane = &image->panes[span.column];
    int result = pane_prepare(image, span.column);

    for (uint32_t block = first_block(span); result == 0 && block < end_block(span); block++)
        if (!(pane->states[block] & BLOCK_GOOD) && pane_offers(pane, block))
            pane->states[block] |= BLOCK_QUEUED;
    return result;
}

static int survey_start(const struct image *image, struct survey *survey)
{
    size_t words = BITSET_WORDS(codec_symbols(image->codec));
    uint64_t *sets = calloc(3 * words, sizeof *sets);

    *survey = (struct survey){sets, sets + words, sets + 2 * words, words, false};
    return sets ? 0 : -ENOMEM;
}

static void survey_take(const struct image *image, struct slice slice, struct survey *survey)
{
    memset(survey->lost, 0, 3 * survey->words * sizeof *survey->lost);
    survey->any_needed = false;

    for (unsigned symbol = 0; symbol < codec_symbols(image->codec); symbol++) {
        struct span span = locate_symbol(image, symbol, slice);
        const struct pane *pane = &image->panes[span.column];
        bool lost = image->distrusted >> span.column & 1, needed = false, all_wanted = pane->states;

        for (uint32_t block = first_block(span); block < end_block(span); block++) {
            bool wanted = pane->states && pane->states[block] & BLOCK_WANTED;
            bool offered = pane_offers(pane, block);
            lost |= !offered;
            needed |= wanted && !offered;
            all_wanted &= wanted;
            if (!pane->states)
                break;
        }
        if (lost)
            bitset_add(survey->lost, symbol);
        if (needed)
            bitset_add(survey->needed, symbol);
        if (all_wanted && !lost)
            bitset_add(survey->held, symbol);
        survey->any_needed |= needed;
    }
}

/* But for where the nodes are. */
static struct plan_request request_for(const struct image *image, struct slice slice,
                                       const struct survey *survey)
{
    return (struct plan_request){
        .lost = survey->lost,
        .wanted = survey->needed,
        .held = bitset_count(survey->held, codec_symbols(image->codec)) ? survey->held : NULL,
        .symbol_bytes = slice.length,
        .turn = image->stripe->id,
        .preference = image->preference,
        .network = image->network,
    };
}

static int choose_plan(const struct image *image, struct slice slice, const struct survey *survey,
                       struct plan **out)
{
    const struct stripe *stripe = image->stripe;
    struct roster *roster = stripe->roster;
    uint8_t domains[CODE_MAX_COLUMNS], numbers[MAX_NODES] = {0};
    unsigned domain_count = 0;
    struct plan_request request = request_for(image, slice, survey);

    /* Domains are numbered as they appear, so that stripes with one pattern share a plan. */
    for (unsigned i = 0; i < image->codec->shape->columns; i++) {
        struct node_state node = roster_node(roster, stripe->columns[i].place.node);
        if (!numbers[node.domain])
            numbers[node.domain] = ++domain_count;
        domains[i] = numbers[node.domain] - 1;
        request.rotating |= (uint64_t)node.rotating << i;
    }
    request.domains = domains;
    return planner_choose(image->codec->planner, &request, out);
}

static void charge(struct image *image, const struct plan *plan, struct slice slice)
{
    image->costs.decode_read += (uint64_t)plan_decode_reads(plan) * slice.length;
    image->costs.link += (uint64_t)(plan_cost(plan)->link * slice.length);
    image->costs.cross_rack += (uint64_t)(plan_cost(plan)->cross_rack * slice.length);
    image->costs.computed = true;
    image->costs.method = plan_method(plan);
}

/* A block that holds several small symbols is good once all of them have been computed. */
static void mark_computed(struct image *image, struct slice slice, const uint64_t *computed)
{
    unsigned alpha = image->codec->shape->alpha;

    for (unsigned symbol = 0; symbol < codec_symbols(image->codec); symbol++) {
        if (!bitset_has(computed, symbol))
            continue;
        struct span span = locate_symbol(image, symbol, slice);
        struct pane *pane = &image->panes[span.column];
        for (uint32_t block = first_block(span); block < end_block(span); block++) {
            bool whole = !pane_offers(pane, block);
            for (uint32_t row = block * BLOCK_BYTES / image->width;
                 whole && row * image->width < (block + 1) * BLOCK_BYTES; row++)
                whole = bitset_has(computed, span.column * alpha + row);
            if (whole)
                pane->states[block] |= BLOCK_GOOD | BLOCK_COMPUTED | BLOCK_UNCHECKED;
        }
    }
}

/* Whether any block of the span is in memory, and so must not be overwritten with a guess. */
static bool holds_any(const struct image *image, struct span span)
{
    for (uint32_t block = first_block(span); block < end_block(span); block++)
        if (image->panes[span.column].states[block] & BLOCK_GOOD)
            return true;
    return false;
}

static void fill_gaps(struct image *image, struct span span, const uint8_t *computed)
{
    struct pane *pane = &image->panes[span.column];

    assert(pane->bytes); /* since it holds some of the span */
    for (uint32_t at = span.offset, end; at < span.offset + span.length; at = end) {
        end = MIN(round_down(at, BLOCK_BYTES) + BLOCK_BYTES, span.offset + span.length);
        if (!(pane->states[at / BLOCK_BYTES] & BLOCK_GOOD))
            memcpy(pane->bytes->data + at, computed + (at - span.offset), end - at);
    }
}

static bool is_computed_aside(const struct image *image, unsigned symbol, struct slice slice,
                              const uint64_t *needed)
{
    return bitset_has(needed, symbol) && holds_any(image, locate_symbol(image, symbol, slice));
}

/* With a `remote`, the plan is that one's, and this may give 1 as assist_run() does. */
static int run_plan(struct image *image, const struct plan *plan, struct remote *remote,
                    struct slice slice, const uint64_t *needed)
{
    size_t aside = 0;
    for (unsigned symbol = 0; symbol < codec_symbols(image->codec); symbol++)
        aside += is_computed_aside(image, symbol, slice, needed);
    uint8_t **symbols = calloc(codec_symbols(image->codec), sizeof *symbols);
    struct buffer *scratch = aside ? buffer_new(aside * slice.length) : NULL;
    int result = symbols && (scratch || !aside) ? 0 : -ENOMEM;

    for (unsigned symbol = 0; result == 0 && symbol < codec_symbols(image->codec); symbol++) {
        struct span span = locate_symbol(image, symbol, slice);
        if (scratch && is_computed_aside(image, symbol, slice, needed))
            symbols[symbol] = scratch->data + --aside * slice.length;
        else if (image->panes[span.column].bytes)
            symbols[symbol] = image->panes[span.column].bytes->data + span.offset;
    }
    if (result == 0)
        result =
            remote ? assist_run(image, remote, symbols) : plan_run(plan, symbols, slice.length);
    for (unsigned symbol = 0; result == 0 && scratch && symbol < codec_symbols(image->codec);
         symbol++)
        if (is_computed_aside(image, symbol, slice, needed))
            fill_gaps(image, locate_symbol(image, symbol, slice), symbols[symbol]);

    buffer_release(scratch);
    free(symbols);
    charge(image, plan, slice);
    return result;
}

/* Reads, and computes. 1 if a read or a host has failed, so that it takes a new plan. */
static int follow_plan(struct image *image, const struct plan *plan, struct remote *remote,
                       const uint64_t *needed)
{
    struct slice whole = {0, image->width};
    uint64_t here = remote ? remote_columns_here(remote) : UINT64_MAX;

    int result = image_unpack(image);
    for (unsigned symbol = 0; result == 0 && symbol < codec_symbols(image->codec); symbol++) {
        struct span span = locate_symbol(image, symbol, whole);
        if (bitset_has(plan_reads(plan), symbol) && here >> span.column & 1)
            result = queue_span(image, span);
    }
    if (result == 0)
        result = fetch_queued(image);
    if (result == 0 && (result = run_plan(image, plan, remote, whole, needed)) == 0)
        mark_computed(image, whole, needed);
    return result;
}

/* Plans for all that is needed, and follows that plan. */
static int attempt(struct image *image, struct survey *survey)
{
    struct slice whole = {0, image->width};
    struct plan *plan = NULL;

    survey_take(image, whole, survey);
    struct plan_request request = request_for(image, whole, survey);
    struct remote *remote = assist_plan(image, &request);
    int result = remote ? 0 : choose_plan(image, whole, survey, &plan);
    if (result < 0)
        return result;

    result = follow_plan(image, remote ? remote_plan(remote) : plan, remote, survey->needed);
    remote_free(remote);
    plan_release(plan);
    return result;
}

static int plan_and_run(struct image *image, struct slice slice, const struct survey *survey)
{
    struct plan *plan;
    int result = choose_plan(image, slice, survey, &plan);
    if (result == 0) {
        result = run_plan(image, plan, NULL, slice, survey->needed);
        plan_release(plan);
    }
    return result;
}

/* With everything readable in memory: all the needed symbols together, or else each one alone. */
static int salvage_slice(struct image *image, struct slice slice, struct survey *survey)
{
    memset(survey->held, 0, survey->words * sizeof *survey->held);
    int result = plan_and_run(image, slice, survey);

    if (result == -EIO) {
        struct survey single = *survey;
        single.needed = calloc(survey->words, sizeof *single.needed);
        result = single.needed ? 0 : -ENOMEM;
        for (unsigned symbol = 0; result != -ENOMEM && symbol < codec_symbols(image->codec);
             symbol++) {
            if (!bitset_has(survey->needed, symbol))
                continue;
            bitset_add(single.needed, symbol);
            if ((result = plan_and_run(image, slice, &single)) < 0)
                bitset_remove(survey->needed, symbol);
            bitset_remove(single.needed, symbol);
        }
        free(single.needed);
    }
    if (result == -ENOMEM)
        return result;
    mark_computed(image, slice, survey->needed);
    return 0;
}

/*
 * Bad blocks on more columns than the code tolerates rarely lie at one offset of their symbols, and
 * each offset is a code word of its own. So solve the window slice by slice.
 */
static int salvage(struct image *image, struct survey *survey)
{
    uint32_t step = image->width % BLOCK_BYTES ? image->width : BLOCK_BYTES;
    struct survey next;
    int result = survey_start(image, &next);

    if (result == 0 && !survey->lost)
        result = survey_start(image, survey);
    for (struct slice slice = {0}; result == 0 && slice.offset < image->width;
         slice.offset += slice.length) {
        survey_take(image, (struct slice){slice.offset, step}, survey);
        for (slice.length = step; slice.offset + slice.length < image->width;
             slice.length += step) {
            survey_take(image, (struct slice){slice.offset + slice.length, step}, &next);
            if (memcmp(survey->lost, next.lost, 2 * next.words * sizeof *next.lost) != 0)
                break;
        }
        if (survey->any_needed)
            result = salvage_slice(image, slice, survey);
    }
    free(next.lost);
    return result < 0 ? result : queue_wanted(image) ? -EIO : 0;
}

/* Reads all that is on offer, and offers more, until there is nothing left to try. */
static int exhaust(struct image *image)
{
    int result = image_unpack(image);
    if (result < 0)
        return result;

    do {
        result = 0;
        for (unsigned column = 0; result == 0 && column < image->codec->shape->columns; column++)
            if (!image->panes[column].gone)
                result = queue_span(image, (struct span){column, 0, image->blocks * BLOCK_BYTES});
        if (result == 0)
            result = fetch_queued(image);
        if (result == 0)
            result = fetch_try_harder(image);
    } while (result > 0);
    return result;
}

/*
 * With no way around the slow columns, the plain read or a plan through them still costs least.
 * Returns whether there were any.
 */
static bool await_slow_columns(struct image *image)
{
    bool any = false;

    image->patient = true;
    for (unsigned column = 0; column < image->codec->shape->columns; column++) {
        struct pane *pane = &image->panes[column];
        if (pane->avoided && !pane->gone && !image->stripe->columns[column].missing) {
            pane->avoided = false;
            any = true;
        }
    }
    return any;
}

int recover_wanted(struct image *image)
{
    struct survey survey = {0};
    int result = 1;

    /* Every round that does not finish has ruled out a block or a column. */
    while (result > 0) {
        if (!queue_wanted(image))
            result = fetch_queued(image);
        else if (survey.lost || (result = survey_start(image, &survey)) == 0)
            result = attempt(image, &survey);
        if (result == -EIO && await_slow_columns(image))
            result = 1;
    }
    if (result == -EIO && (result = exhaust(image)) == 0)
        result = salvage(image, &survey);
    free(survey.lost);
    return result;
}

int recover_plan(const struct image *image, struct plan **out)
{
    struct slice whole = {0, image->width};
    struct survey survey;

    int result = survey_start(image, &survey);
    if (result < 0)
        return result;
    survey_take(image, whole, &survey);
    bool any_held = bitset_count(survey.held, codec_symbols(image->codec));
    result = survey.any_needed && !any_held ? choose_plan(image, whole, &survey, out) : -EINVAL;
    free(survey.lost);
    return result;
}

void recover_charge(struct image *image, const struct plan *plan)
{
    charge(image, plan, (struct slice){0, image->width});
}

int image_estimate(struct image *image)
{
    struct slice whole = {0, image->width};
    struct survey survey;
    struct plan *plan = NULL;

    int result = survey_start(image, &survey);
    if (result < 0)
        return result;
    survey_take(image, whole, &survey);
    if (survey.any_needed && (result = choose_plan(image, whole, &survey, &plan)) == 0) {
        charge(image, plan, whole);
        for (size_t i = 0; i < survey.words; i++)
            survey.held[i] |= plan_reads(plan)[i];
        plan_release(plan);
    }
    image->costs.read =
        bitset_count(survey.held, codec_symbols(image->codec)) * (uint64_t)whole.length;
    free(survey.lost);
    return result;
}
