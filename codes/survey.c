#include "codes/survey.h"

#include <errno.h>

#include "base/util.h"
#include "codes/columns.h"
#include "codes/family.h"

enum {
    SYMBOL_BUDGET = 400000
}; /* planning takes time in proportion to the symbols in a stripe */

/* False if out of memory. */
static bool make_request(const struct code *code, const struct scenario *scenario,
                         struct arena *arena, struct plan_request *request)
{
    *request = (struct plan_request){
        .lost = code_symbols_of(code, scenario->lost, arena),
        .wanted = code_symbols_of(code, scenario->wanted, arena),
        .domains = scenario->domains,
        .rotating = scenario->rotating ? columns_below(code->shape.columns) : 0,
        .symbol_bytes = scenario->column_bytes / code->shape.alpha,
        .preference = scenario->preference,
        .network = scenario->network,
    };
    return !arena->failed;
}

int survey_compare(struct planner *planner, const struct code *code,
                   const struct scenario *scenario, struct plan *plans[METHOD_COUNT],
                   enum method *chosen)
{
    struct arena arena = {0};
    struct plan_request request;
    if (!make_request(code, scenario, &arena, &request))
        return arena_finish(&arena, -ENOMEM);
    return arena_finish(&arena, planner_compare(planner, &request, plans, chosen));
}

static int add_loss(struct planner *planner, const struct code *code,
                    const struct scenario *scenario, struct repair_means *sums)
{
    struct arena arena = {0};
    struct plan_request request;
    struct plan *plan;
    int status = make_request(code, scenario, &arena, &request)
                     ? planner_choose(planner, &request, &plan)
                     : -ENOMEM;
    if (!status) {
        sums->disk += plan_cost(plan)->disk;
        sums->link += plan_cost(plan)->link;
        sums->cross_rack += plan_cost(plan)->cross_rack;
        sums->seeks += plan_cost(plan)->seeks;
        sums->time += plan_time(plan);
        plan_release(plan);
    }
    return arena_finish(&arena, status);
}

int survey_losses(const struct code *code, const struct scenario *scenario, unsigned count,
                  struct repair_means *out)
{
    if (count > code->shape.tolerates)
        return -EIO;
    struct planner *planner = planner_new(code);
    if (!planner)
        return -ENOMEM;

    uint64_t ways = (uint64_t)columns_choices(code->shape.columns, count), way = 0;
    uint64_t samples = MIN(ways, clamp(SYMBOL_BUDGET / code_symbol_count(code), 8, 128));
    struct repair_means sums = {0};
    struct scenario loss = *scenario;
    int status = 0;
    for (loss.lost = columns_below(count); loss.lost && !status;
         loss.lost = columns_next_choice(loss.lost, code->shape.columns)) {
        loss.wanted = loss.lost;
        if (way++ * samples % ways < samples)
            status = add_loss(planner, code, &loss, &sums);
    }
    planner_free(planner);

    double columns = (double)samples * count, symbols = columns * code->shape.alpha;
    *out =
        (struct repair_means){sums.disk / symbols, sums.link / symbols, sums.cross_rack / symbols,
                              sums.seeks / columns, sums.time / columns};
    return status;
}
