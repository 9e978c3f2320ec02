#include "codes/plan.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/candidates.h"
#include "codes/columns.h"
#include "codes/condense.h"
#include "codes/route.h"

/* Each of the two caches has this much room, or more if a few programs would not fit. */
#define CACHE_BYTES (16 * MIB)
#define CACHE_PROGRAMS 6

struct planner {
    const struct code *code;
    struct cache plans; /* by request */

    /*
     * By lost columns. Apart, so that a flood of small reads cannot evict what they are cut from.
     */
    struct cache recipes;
};

struct price {
    struct plan_cost cost;
    double time;
};

struct plan {
    struct cached cached;
    struct candidate source;
    struct price price;
    unsigned decode_reads;
    struct executable *executable;
};

/* Every candidate with its price, and the winners as indexes. */
struct contest {
    struct candidates candidates;
    struct price prices[MAX_CANDIDATES];
    int best[METHOD_COUNT]; /* -1 where the method does not apply */
    enum method chosen;
};

struct planner *planner_new(const struct code *code)
{
    struct planner *planner = malloc(sizeof *planner);
    if (!planner)
        return NULL;
    planner->code = code;
    size_t limit = MAX(CACHE_BYTES, CACHE_PROGRAMS * program_bytes(code->encoder));
    cache_init(&planner->plans, limit);
    cache_init(&planner->recipes, limit);
    return planner;
}

void planner_free(struct planner *planner)
{
    if (!planner)
        return;
    cache_destroy(&planner->plans);
    cache_destroy(&planner->recipes);
    free(planner);
}

static struct price price_of(const struct situation *s, const struct candidate *candidate)
{
    const struct plan_request *request = s->request;
    unsigned alpha = s->code->shape.alpha, next = 0, slow_seeks = 0;
    struct price price = {0};

    /* A small read takes a slice of each symbol, and the slices of neighbours do not touch. */
    bool slices = !s->rebuild && !s->held;

    for (size_t word = 0; word < BITSET_WORDS(code_symbol_count(s->code)); word++) {
        uint64_t bits = candidate->reads[word] & ~(request->held ? request->held[word] : 0);
        for (; bits; bits &= bits - 1) {
            unsigned symbol = 64 * word + (unsigned)__builtin_ctzll(bits);
            bool seek = symbol != next || symbol % alpha == 0;
            price.cost.disk++;
            price.cost.seeks += seek;
            slow_seeks += (seek || slices) && columns_have(request->rotating, symbol / alpha);
            next = symbol + 1;
        }
    }
    program_traffic(candidate->program, s->domains, s->damaged, &price.cost);
    price.time = price.cost.disk * (double)MAX(request->symbol_bytes, 1) +
                 (double)slow_seeks * PLAN_SEEK_BYTES;
    return price;
}

/* A disk passes over the gap between two runs, where that is quicker than a seek. */
static double disk_seconds(const struct situation *s, const uint64_t *reads, unsigned column)
{
    const struct plan_request *request = s->request;
    bool rotating = columns_have(request->rotating, column);
    unsigned alpha = s->code->shape.alpha;
    double size = (double)MAX(request->symbol_bytes, 1), bytes = 0, gap = PLAN_SEEK_BYTES;

    for (unsigned symbol = column * alpha; symbol < (column + 1) * alpha; symbol++) {
        bool used = bitset_has(reads, symbol) || bitset_has(request->wanted, symbol);
        if (used)
            bytes += size + (rotating ? MIN(gap, PLAN_SEEK_BYTES) : 0);
        gap = used ? 0 : gap + size;
    }
    if (request->network->rates.disk)
        return bytes / (double)request->network->rates.disk;
    return bytes / (rotating ? USUAL_ROTATING_RATE : USUAL_FLASH_RATE);
}

static int price_on_hosts(const struct situation *s, const struct candidate *candidate,
                          struct price *price)
{
    *price = price_of(s, candidate);
    int status = route_price(candidate->program, s->request->network, s->domains, candidate->reads,
                             &price->cost, &price->time);

    price->time *= (double)MAX(s->request->symbol_bytes, 1);
    for (unsigned column = 0; column < s->code->shape.columns; column++) {
        double seconds = disk_seconds(s, candidate->reads, column);
        price->time = MAX(price->time, seconds);
    }
    return status;
}

static double objective_value(const struct price *price, enum objective objective)
{
    switch (objective) {
    case MINIMISE_DISK:
        return price->cost.disk;
    case MINIMISE_LINK:
        return price->cost.link;
    case MINIMISE_CROSS_RACK:
        return price->cost.cross_rack;
    default:
        return price->time;
    }
}

/* Of two plans that take as long, the one that leaves more of the network to others wins. */
static bool cheaper(const struct situation *s, const struct price *a, const struct price *b,
                    enum objective objective)
{
    bool spare_links = s->request->network && objective == MINIMISE_TIME;
    const double criteria[][2] = {
        {objective_value(a, objective), objective_value(b, objective)},
        {spare_links * a->cost.cross_rack, spare_links * b->cost.cross_rack},
        {spare_links * a->cost.link, spare_links * b->cost.link},
        {a->cost.disk, b->cost.disk},
        {a->cost.seeks, b->cost.seeks},
        {a->cost.link, b->cost.link},
        {a->cost.busiest, b->cost.busiest},
        {a->cost.work, b->cost.work},
    };
    for (size_t i = 0; i < LENGTH(criteria); i++)
        if (criteria[i][0] != criteria[i][1])
            return criteria[i][0] < criteria[i][1];
    return false;
}

/* Takes over `program`, a condensed form of the candidate or NULL, and keeps the cheaper one. */
static int keep_cheaper(const struct situation *s, struct program *program,
                        struct candidate *candidate, struct price *price)
{
    if (!program)
        return 0;

    size_t words = BITSET_WORDS(code_symbol_count(s->code));
    struct candidate rival = {candidate->method, program,
                              calloc(MAX(words, 1), sizeof *rival.reads)};
    struct price rival_price;
    if (rival.reads)
        program_reads(program, rival.reads);
    int status = rival.reads ? price_on_hosts(s, &rival, &rival_price) : -ENOMEM;
    if (status || !cheaper(s, &rival_price, price, s->request->preference.objective)) {
        free(program);
        free(rival.reads);
        return status;
    }
    free(candidate->program);
    free(candidate->reads);
    candidate->program = program;
    candidate->reads = rival.reads;
    *price = rival_price;
    return 0;
}

static int fit_to_hosts(const struct situation *s, struct candidate *candidate, struct price *price)
{
    const struct network *network = s->request->network;
    const struct code_shape *shape = &s->code->shape;
    struct program *program;

    int status = price_on_hosts(s, candidate, price);
    if (status || (status = condense_hosts(candidate->program, shape, network, &program)) ||
        (status = keep_cheaper(s, program, candidate, price)) || price->cost.cross_rack == 0 ||
        (status = condense_domains(candidate->program, shape, network, s->domains, &program)))
        return status;
    return keep_cheaper(s, program, candidate, price);
}

static bool is_disk_time(const struct situation *s)
{
    return s->request->preference.objective == MINIMISE_TIME && !s->request->network;
}

static enum method choose_method(const struct situation *s, const struct contest *contest)
{
    const struct plan_preference *preference = &s->request->preference;
    if (preference->force_method && contest->best[preference->method] >= 0)
        return preference->method;

    enum method chosen = METHOD_DECODE;
    const struct price *decode = &contest->prices[contest->best[METHOD_DECODE]], *best = decode;
    for (enum method method = METHOD_DECODE + 1; method < METHOD_COUNT; method++) {
        if (contest->best[method] < 0)
            continue;
        const struct price *price = &contest->prices[contest->best[method]];
        /* Seeks are only a model, so saving them never justifies reading more than a decode. */
        if (is_disk_time(s) && price->cost.disk > decode->cost.disk)
            continue;
        if (cheaper(s, price, best, preference->objective)) {
            chosen = method;
            best = price;
        }
    }
    return chosen;
}

static int hold_contest(struct planner *planner, const struct situation *s, struct contest *contest)
{
    int status = candidates_find(s, &planner->recipes, &contest->candidates);
    if (status)
        return status;

    enum objective objective = s->request->preference.objective;
    for (enum method method = 0; method < METHOD_COUNT; method++)
        contest->best[method] = -1;
    for (unsigned i = 0; i < contest->candidates.count; i++) {
        enum method method = contest->candidates.at[i].method;
        enum objective measure =
            method == METHOD_DECODE && is_disk_time(s) ? MINIMISE_DISK : objective;
        int *best = &contest->best[method];
        if (!s->request->network) {
            contest->prices[i] = price_of(s, &contest->candidates.at[i]);
        } else if ((status = fit_to_hosts(s, &contest->candidates.at[i], &contest->prices[i]))) {
            candidates_free(&contest->candidates);
            return status;
        }
        if (*best < 0 || cheaper(s, &contest->prices[i], &contest->prices[*best], measure))
            *best = (int)i;
    }
    contest->chosen = choose_method(s, contest);
    return 0;
}

static void plan_destroy(struct cached *object)
{
    struct plan *plan = (struct plan *)object;
    executable_free(plan->executable);
    free(plan->source.program);
    free(plan->source.reads);
    free(plan);
}

/* Takes the method's best candidate out of the contest. NULL if out of memory. */
static struct plan *award(struct contest *contest, enum method method, const struct kernel *kernel)
{
    struct candidate *winner = &contest->candidates.at[contest->best[method]];
    struct plan *plan = malloc(sizeof *plan);
    if (!plan)
        return NULL;

    *plan = (struct plan){
        .source = *winner,
        .price = contest->prices[contest->best[method]],
        .decode_reads = (unsigned)contest->prices[contest->best[METHOD_DECODE]].cost.disk,
        .executable = executable_compile(winner->program, kernel),
    };
    if (!plan->executable) {
        free(plan);
        return NULL;
    }
    *winner = (struct candidate){0};
    cached_init(&plan->cached, plan_destroy);
    return plan;
}

/* Everything that a plan depends on. The turn shows only in the order of the columns. */
static uint64_t *request_key(const struct situation *s, size_t *count)
{
    const struct plan_request *request = s->request;
    const uint64_t numbers[] = {
        request->rotating,
        request->symbol_bytes,
        request->preference.objective,
        request->preference.force_method ? request->preference.method : METHOD_COUNT,
        s->held != 0,
    };
    size_t network_bytes = request->network ? sizeof *request->network : 0;
    size_t set_bytes = BITSET_WORDS(code_symbol_count(s->code)) * sizeof(uint64_t);
    size_t bytes = sizeof numbers + sizeof s->domains + sizeof s->order + network_bytes +
                   (s->held ? 3 : 2) * set_bytes;
    uint64_t *key = malloc(bytes);
    if (!key)
        return NULL;

    void *end = mempcpy(key, numbers, sizeof numbers);
    end = mempcpy(end, s->domains, sizeof s->domains);
    end = mempcpy(end, s->order, sizeof s->order);
    if (request->network)
        end = mempcpy(end, request->network, network_bytes);
    end = mempcpy(end, request->lost, set_bytes);
    end = mempcpy(end, request->wanted, set_bytes);
    if (s->held)
        memcpy(end, request->held, set_bytes);
    *count = bytes / sizeof *key;
    return key;
}

static int make_plan(struct planner *planner, const struct situation *s, struct cache_key key,
                     struct plan **out)
{
    struct contest contest;
    int status = hold_contest(planner, s, &contest);
    if (status)
        return status;

    struct plan *plan = award(&contest, contest.chosen, planner->code->kernel);
    candidates_free(&contest.candidates);
    if (!plan)
        return -ENOMEM;

    size_t bytes = sizeof *plan + program_bytes(plan->source.program) +
                   executable_bytes(plan->executable) + code_symbol_count(planner->code) / 8;
    cache_insert(&planner->plans, key, &plan->cached, bytes);
    *out = plan;
    return 0;
}

static int fetch_plan(struct planner *planner, const struct situation *s, struct plan **out)
{
    size_t count;
    uint64_t *words = request_key(s, &count);
    *out = NULL;
    if (!words)
        return -ENOMEM;

    struct cache_key key = {words, count};
    *out = (struct plan *)cache_find(&planner->plans, key);
    int status = *out ? 0 : make_plan(planner, s, key, out);
    free(words);
    return status;
}

static bool could_use_other_helpers(const struct code *code, const struct plan *plan)
{
    bool decodes = plan->source.method == METHOD_DECODE || plan->source.program->parts > 1;
    return decodes ? code->family->mds : code->family->picks_helpers;
}

/* Tries without the turn first, so that a plan with no choice of helpers is made only once. */
int planner_choose(struct planner *planner, const struct plan_request *request, struct plan **out)
{
    struct situation situation;
    situation_init(&situation, planner->code, request, 0);
    int status = fetch_plan(planner, &situation, out);
    if (status || !situation.rebuild || !request->turn ||
        !could_use_other_helpers(planner->code, *out))
        return status;

    plan_release(*out);
    situation_init(&situation, planner->code, request, request->turn);
    return fetch_plan(planner, &situation, out);
}

int planner_compare(struct planner *planner, const struct plan_request *request,
                    struct plan *plans[METHOD_COUNT], enum method *chosen)
{
    struct situation situation;
    struct contest contest;
    situation_init(&situation, planner->code, request, request->turn);
    for (enum method method = 0; method < METHOD_COUNT; method++)
        plans[method] = NULL;
    int status = hold_contest(planner, &situation, &contest);
    if (status)
        return status;

    for (enum method method = 0; method < METHOD_COUNT && !status; method++) {
        if (contest.best[method] < 0)
            continue;
        plans[method] = award(&contest, method, planner->code->kernel);
        status = plans[method] ? 0 : -ENOMEM;
    }
    for (enum method method = 0; method < METHOD_COUNT && status; method++) {
        plan_release(plans[method]);
        plans[method] = NULL;
    }
    candidates_free(&contest.candidates);
    *chosen = contest.chosen;
    return status;
}

void plan_release(struct plan *plan)
{
    if (plan)
        cached_release(&plan->cached);
}

enum method plan_method(const struct plan *plan)
{
    return plan->source.method;
}

const struct plan_cost *plan_cost(const struct plan *plan)
{
    return &plan->price.cost;
}

double plan_time(const struct plan *plan)
{
    return plan->price.time;
}

unsigned plan_decode_reads(const struct plan *plan)
{
    return plan->decode_reads;
}

const uint64_t *plan_reads(const struct plan *plan)
{
    return plan->source.reads;
}

const struct program *plan_program(const struct plan *plan)
{
    return plan->source.program;
}

int plan_run(const struct plan *plan, uint8_t *const *symbols, size_t length)
{
    return executable_run(plan->executable, symbols, length);
}

const char *method_name(enum method method)
{
    static const char *const names[METHOD_COUNT] = {"decode", "array", "cooperative", "twin"};
    return names[method];
}

int method_parse(const char *word, enum method *out, struct error *error)
{
    for (enum method method = 0; method < METHOD_COUNT; method++) {
        if (!strcasecmp(word, method_name(method))) {
            *out = method;
            return 0;
        }
    }
    return fail(error, -EINVAL, "'%.100s' is not a method: use decode, array, cooperative or twin",
                word);
}

int objective_parse(const char *word, enum objective *out, struct error *error)
{
    static const char *const names[] = {"time", "disk", "link", "cross-rack"};
    for (size_t i = 0; i < LENGTH(names); i++) {
        if (!strcasecmp(word, names[i])) {
            *out = (enum objective)i;
            return 0;
        }
    }
    return fail(error, -EINVAL, "'%.100s' is not a cost: use disk, link, cross-rack or time", word);
}
