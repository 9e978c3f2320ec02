/* Fails each allocation in turn. The linker routes the allocator through the wrappers here. */
#include <errno.h>
#include <stdlib.h>

#include "codes/choose.h"
#include "tests/unit/codes/fixture.h"

static _Thread_local struct {
    bool armed;
    long countdown; /* the allocation that finds it at 0 fails */
    long live;
} allocator;

void *__real_malloc(size_t size), *__wrap_malloc(size_t size);
void *__real_calloc(size_t count, size_t size), *__wrap_calloc(size_t count, size_t size);
void *__real_aligned_alloc(size_t unit, size_t size),
    *__wrap_aligned_alloc(size_t unit, size_t size);
void __real_free(void *memory), __wrap_free(void *memory);

static bool may_allocate(void)
{
    if (allocator.armed && allocator.countdown-- == 0)
        return false;
    allocator.live++;
    return true;
}

void *__wrap_malloc(size_t size)
{
    return may_allocate() ? __real_malloc(size) : NULL;
}

void *__wrap_calloc(size_t count, size_t size)
{
    return may_allocate() ? __real_calloc(count, size) : NULL;
}

void *__wrap_aligned_alloc(size_t unit, size_t size)
{
    return may_allocate() ? __real_aligned_alloc(unit, size) : NULL;
}

void __wrap_free(void *memory)
{
    allocator.live -= memory != NULL;
    __real_free(memory);
}

/* `attempt` must free all that it makes, and give 0 or -ENOMEM. */
static void fail_each_allocation(int (*attempt)(struct fixture *f), struct fixture *f)
{
    for (long failing = 0;; failing++) {
        allocator.countdown = failing;
        allocator.live = 0;
        allocator.armed = true;
        int status = attempt(f);
        allocator.armed = false;

        bool injected = allocator.countdown < 0;
        EXPECT(!allocator.live, "%s leaks when allocation %ld fails", code_name(f->code), failing);
        EXPECT(!status || (injected && status == -ENOMEM), "%s gives %d when allocation %ld fails",
               code_name(f->code), status, failing);
        if (!injected) {
            ck_assert_int_gt(failing, 0);
            return;
        }
    }
}

static int create(struct fixture *f)
{
    struct choice choice;
    struct error error;
    struct choice_input input = {f->shape.columns, false, MIB};
    bool automatic = f->shape.alpha == 1;
    int status = code_choose(automatic ? "auto" : code_name(f->code), &input, &choice, &error);
    code_free(choice.code);
    return status;
}

/* A plan that survives a failure must still be right. */
static int plan_and_run(struct fixture *f)
{
    struct planner *planner = planner_new(f->code);
    struct plan *plan = NULL;
    int status = planner ? planner_choose(planner, &f->request, &plan) : -ENOMEM;
    if (!status)
        status = plan_run(plan, f->original, f->length);
    if (!status) {
        allocator.armed = false;
        fixture_run(f, plan);
    }
    plan_release(plan);
    planner_free(planner);
    return status;
}

static const char *const names[] = {
    "rs:2+2",
    "rdp:2+2",
    "star:3+3",
    "xcode:3+2",
    "clay:3+3",
    "less:2+2",
    "miser:2+2",
    "hadamard:1+3",
    "mbcr:n=4,k=2,d=2,t=2",
    "twin:k=2,n0=4,n1=4,base=rdp",
    "rack:n=6,k=3,racks=3,d=1,f=2,e=2",
};

START_TEST(creating_a_code_survives_any_failed_allocation)
{
    struct fixture *f = fixture_new(names[_i], KERNEL_UNIT);
    fail_each_allocation(create, f);
    fixture_free(f);
}
END_TEST

START_TEST(planning_survives_any_failed_allocation)
{
    struct fixture *f = fixture_new(names[_i], KERNEL_UNIT);
    f->request.preference.objective = MINIMISE_LINK;
    fixture_lose(f, 0x1, 0x1);
    fail_each_allocation(plan_and_run, f);
    fixture_lose(f, 0x3, 0x3);
    fail_each_allocation(plan_and_run, f);

    struct network network = network_of_hosts(2, (struct rates){0});
    fixture_lose(f, 0x1, 0x1);
    f->request.network = &network;
    fail_each_allocation(plan_and_run, f);
    f->request.network = NULL;

    for (unsigned column = 1; f->shape.alpha > 2 && column <= f->shape.tolerates; column++)
        bitset_add(f->lost, column * f->shape.alpha + column % f->shape.alpha);
    struct plan *plan;
    if (!planner_choose(f->planner, &f->request, &plan))
        fail_each_allocation(plan_and_run, f);
    plan_release(plan);
    fixture_free(f);
}
END_TEST

void add_memory_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "memory");
    tcase_add_loop_test(tests, creating_a_code_survives_any_failed_allocation, 0, LENGTH(names));
    tcase_add_loop_test(tests, planning_survives_any_failed_allocation, 0, LENGTH(names));
}
