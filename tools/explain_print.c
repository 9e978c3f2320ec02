/* What `mendfs explain` prints. Every line fits 80 columns. */
#include <stdio.h>

#include "base/bitset.h"
#include "base/util.h"
#include "codes/columns.h"
#include "tools/advice.h"
#include "tools/explain.h"
#include "tools/output.h"

enum {
    GRID_ROWS = 32,
    GRID_COLUMNS = 24,
    BAR_WIDTH = 32
};

enum mark {
    REBUILT,
    LEFT_LOST,
    READ,
    PARTLY_READ,
    UNTOUCHED,
    MARKS
};

static const struct {
    char sign;
    enum colour colour;
    const char *meaning;
} marks[MARKS] = {
    {'X', RED, "lost"},           {'x', RED, "lost, not rebuilt"}, {'#', GREEN, "read"},
    {'+', YELLOW, "partly read"}, {'.', DIM, "untouched"},
};

/* Prints a mark, and notes it for the legend. */
static void print_mark(enum mark mark, bool *used)
{
    printf("%s%c%s", colour(marks[mark].colour), marks[mark].sign, colour(PLAIN));
    used[mark] = true;
}

/* How many of these rows the chosen plan reads, and in how many runs. */
static unsigned count_reads(const struct explanation *e, unsigned column, unsigned first,
                            unsigned end, unsigned *runs)
{
    const uint64_t *reads = plan_reads(e->plans[e->chosen]);
    unsigned base = column * code_shape(e->code)->alpha, count = 0;
    *runs = 0;
    for (unsigned row = first; row < end; row++) {
        bool read = bitset_has(reads, base + row);
        count += read;
        *runs += read && (row == first || !bitset_has(reads, base + row - 1));
    }
    return count;
}

static enum mark mark_of(const struct explanation *e, unsigned column, unsigned first, unsigned end)
{
    if (columns_have(e->scenario.lost, column))
        return columns_have(e->scenario.wanted, column) ? REBUILT : LEFT_LOST;
    unsigned runs, count = count_reads(e, column, first, end, &runs);
    return count == end - first ? READ : count ? PARTLY_READ : UNTOUCHED;
}

static void print_grid(const struct explanation *e, bool *used)
{
    const struct code_shape *shape = code_shape(e->code);
    printf("  column");
    for (unsigned column = 0; column < shape->columns; column++)
        printf("%3u", column);
    for (unsigned row = 0; row < shape->alpha; row++) {
        printf("\n  %s %2u", row ? "   " : "row", row);
        for (unsigned column = 0; column < shape->columns; column++) {
            printf("  ");
            print_mark(mark_of(e, column, row, row + 1), used);
        }
    }
    putchar('\n');
}

/* For stripes too large for a grid: each column on a line, several rows to a mark. */
static void print_bars(const struct explanation *e, bool *used)
{
    const struct code_shape *shape = code_shape(e->code);
    unsigned width = MIN(shape->alpha, BAR_WIDTH);
    printf("  column  rows 0 to %u\n", shape->alpha - 1);
    for (unsigned column = 0; column < shape->columns; column++) {
        printf("  %6u  ", column);
        for (unsigned i = 0; i < width; i++)
            print_mark(mark_of(e, column, i * shape->alpha / width, (i + 1) * shape->alpha / width),
                       used);
        unsigned runs, count = count_reads(e, column, 0, shape->alpha, &runs);
        if (count)
            printf("  %u read, in %u run%s", count, runs, runs == 1 ? "" : "s");
        putchar('\n');
    }
}

static void print_stripe(const struct explanation *e)
{
    const struct code_shape *shape = code_shape(e->code);
    bool used[MARKS] = {0};
    if (shape->alpha <= GRID_ROWS && shape->columns <= GRID_COLUMNS)
        print_grid(e, used);
    else
        print_bars(e, used);

    putchar('\n');
    for (enum mark mark = 0; mark < MARKS; mark++) {
        if (!used[mark])
            continue;
        printf("  ");
        print_mark(mark, used);
        printf(" %s", marks[mark].meaning);
    }
    putchar('\n');
}

static double download_of(const struct plan_cost *cost)
{
    return cost->link - cost->gather - cost->exchange;
}

static void print_phases(const struct plan *plan)
{
    const struct plan_cost *cost = plan_cost(plan);
    const char *label = method_name(plan_method(plan));
    const struct {
        const char *name, *route;
        double symbols;
    } phases[] = {
        {"gather", "from helpers to the relayer of their rack", cost->gather},
        {"download", "from helpers to replacements", download_of(cost)},
        {plan_method(plan) == METHOD_COOPERATIVE ? "exchange" : "forward", "between replacements",
         cost->exchange},
    };
    for (size_t i = 0, number = 1; i < LENGTH(phases); i++) {
        if (phases[i].symbols <= 0)
            continue;
        printf("  %-12s %zu. %-8s %6g %s\n", label, number++, phases[i].name, phases[i].symbols,
               phases[i].route);
        label = "";
    }
}

static void print_plans(const struct explanation *e)
{
    printf("  %-12s %8s %8s %8s %11s %13s\n", "plan", "disk", "seeks", "link", "cross-rack",
           "busiest node");
    for (enum method method = 0; method < METHOD_COUNT; method++) {
        if (!e->plans[method])
            continue;
        const struct plan_cost *cost = plan_cost(e->plans[method]);
        bool chosen = method == e->chosen;
        printf("%s%c %-12s %8g %8u %8g %11g %13.6g%s\n", colour(chosen ? BOLD : PLAIN),
               chosen ? '*' : ' ', method_name(method), cost->disk, cost->seeks, cost->link,
               cost->cross_rack, cost->busiest, colour(PLAIN));
    }
    putchar('\n');
    for (enum method method = 0; method < METHOD_COUNT; method++)
        if (e->plans[method])
            print_phases(e->plans[method]);
}

static double objective_cost(const struct plan *plan, enum objective objective)
{
    const double costs[] = {
        [MINIMISE_TIME] = plan_time(plan),
        [MINIMISE_DISK] = plan_cost(plan)->disk,
        [MINIMISE_LINK] = plan_cost(plan)->link,
        [MINIMISE_CROSS_RACK] = plan_cost(plan)->cross_rack,
    };
    return costs[objective];
}

static bool is_time_on_hosts(const struct explanation *e)
{
    return e->scenario.network && e->scenario.preference.objective == MINIMISE_TIME;
}

static const char *tie_breaker(const struct explanation *e, const struct plan_cost *winner,
                               const struct plan_cost *rival)
{
    if (is_time_on_hosts(e) &&
        (winner->cross_rack < rival->cross_rack || winner->link < rival->link))
        return winner->link < rival->link ? "link traffic" : "cross-rack traffic";
    if (winner->disk < rival->disk)
        return "disk reads";
    if (winner->seeks < rival->seeks)
        return "seeks";
    if (winner->link < rival->link)
        return "link traffic";
    return winner->busiest < rival->busiest ? "its busiest node" : "simplicity";
}

static void print_winner(const struct explanation *e)
{
    static const char *const grounds[] = {
        [MINIMISE_TIME] = "disk time",
        [MINIMISE_DISK] = "disk reads",
        [MINIMISE_LINK] = "link traffic",
        [MINIMISE_CROSS_RACK] = "cross-rack traffic",
    };
    const struct plan_preference *preference = &e->scenario.preference;
    enum objective objective = preference->objective;
    const struct plan *winner = e->plans[e->chosen], *tied = NULL;
    const char *ground = is_time_on_hosts(e) ? "time" : grounds[objective];
    unsigned rivals = 0;
    for (enum method method = 0; method < METHOD_COUNT; method++) {
        const struct plan *plan = e->plans[method];
        if (!plan || plan == winner)
            continue;
        rivals++;
        if (objective_cost(plan, objective) == objective_cost(winner, objective))
            tied = plan;
    }

    printf("%sThe %s plan ", colour(BOLD), method_name(e->chosen));
    if (preference->force_method && preference->method == e->chosen)
        printf("wins because --method asks for it");
    else if (!rivals)
        printf("is the only one that applies");
    else if (tied)
        printf("ties on %s, and wins on %s", ground,
               tie_breaker(e, plan_cost(winner), plan_cost(tied)));
    else
        printf("wins on %s", ground);
    printf(".%s\n", colour(PLAIN));
}

static void print_verdict(const struct explanation *e)
{
    const struct plan_preference *preference = &e->scenario.preference;
    const struct plan_cost *decode = plan_cost(e->plans[METHOD_DECODE]);
    if (preference->force_method && preference->method != e->chosen)
        printf("No %s plan applies to this loss.\n", method_name(preference->method));
    print_winner(e);
    if (e->scenario.network)
        printf("With columns of 4 MiB, it keeps its busiest disk or link for %.4g ms a stripe.\n",
               1000 * plan_time(e->plans[e->chosen]));
    else if (e->chosen_on_hosts != e->chosen)
        printf("On hosts that run `mendfs serve`, the %s plan wins: see --network.\n",
               method_name(e->chosen_on_hosts));

    for (enum method method = METHOD_DECODE + 1; method < METHOD_COUNT; method++) {
        if (!e->plans[method])
            continue;
        const struct plan_cost *cost = plan_cost(e->plans[method]);
        printf("The %s plan reads %.0f%% of what a decode reads, and sends %.0f%% as much.\n",
               method_name(method), 100 * cost->disk / decode->disk,
               decode->link > 0 ? 100 * cost->link / decode->link : 100);
        if (cost->disk >= decode->disk && cost->link < decode->link)
            printf("It saves link traffic, but no disk reads.\n");
        else if (cost->disk >= decode->disk && cost->cross_rack < decode->cross_rack)
            printf("It saves traffic between racks, but no disk reads.\n");
        else if (cost->link == decode->link && cost->busiest < decode->busiest)
            printf("It spreads that traffic more evenly over the replacements.\n");
    }
}

void explanation_print(const struct explanation *e)
{
    const struct code_shape *shape = code_shape(e->code);
    printf("%s%s%s\n", colour(BOLD), code_name(e->code), colour(PLAIN));
    printf("%u columns of %u symbol%s hold %u of data. Any %u may be lost.\n\n", shape->columns,
           shape->alpha, shape->alpha == 1 ? "" : "s", shape->data, shape->tolerates);
    print_stripe(e);
    putchar('\n');
    print_plans(e);
    putchar('\n');
    print_verdict(e);

    struct advice advice = {0};
    advice_compare(&advice, e->code, e->per_host);
    if (*advice.of_all.name)
        putchar('\n');
    advice_print(&advice);
    printf("\n%sCosts are in symbols per stripe. Link is what hosts that run `mendfs serve`\n"
           "send, with %u node%s on each.%s%s\n",
           colour(DIM), e->per_host, e->per_host == 1 ? "" : "s",
           e->has_racks ? "" : " For cross-rack, each host is its own rack here.", colour(PLAIN));
}

/* A shared decode works on parts of symbols, so a cost need not be whole. */
static json_t *json_symbols(double symbols)
{
    json_int_t whole = (json_int_t)symbols;
    return (double)whole == symbols ? json_integer(whole) : json_real(symbols);
}

static json_t *json_columns(uint64_t columns)
{
    json_t *list = json_array();
    for (; columns; columns &= columns - 1)
        json_array_append_new(list, json_integer(columns_first(columns)));
    return list;
}

void explanation_print_json(const struct explanation *e)
{
    json_t *plans = json_array();
    for (enum method method = 0; method < METHOD_COUNT; method++) {
        if (!e->plans[method])
            continue;
        const struct plan_cost *cost = plan_cost(e->plans[method]);
        json_t *phases =
            json_pack("{so so so}", "gather", json_symbols(cost->gather), "download",
                      json_symbols(download_of(cost)), "exchange", json_symbols(cost->exchange));
        json_array_append_new(plans,
                              json_pack("{ss so so so si so so}", "method", method_name(method),
                                        "disk", json_symbols(cost->disk), "link",
                                        json_symbols(cost->link), "cross_rack",
                                        json_symbols(cost->cross_rack), "seeks", (int)cost->seeks,
                                        "busiest", json_symbols(cost->busiest), "phases", phases));
        if (e->scenario.network)
            json_object_set_new(json_array_get(plans, json_array_size(plans) - 1), "seconds",
                                json_real(plan_time(e->plans[method])));
    }

    const struct code_shape *shape = code_shape(e->code);
    json_t *root =
        json_pack("{ss si si si so so ss so}", "code", code_name(e->code), "columns",
                  (int)shape->columns, "alpha", (int)shape->alpha, "data", (int)shape->data, "lost",
                  json_columns(e->scenario.lost), "want", json_columns(e->scenario.wanted),
                  "chosen", method_name(e->chosen), "plans", plans);
    json_object_set_new(root, "chosen_on_hosts", json_string(method_name(e->chosen_on_hosts)));
    print_json(root);
    json_decref(root);
}
