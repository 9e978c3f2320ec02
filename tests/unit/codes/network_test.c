/* Plans for nodes on several hosts: what they send, and that combining keeps them right. */
#include "tests/unit/codes/fixture.h"

#define RACK "rack:n=8,k=4,racks=4,d=2,f=2,e=2"

static const struct {
    const char *code;
    uint64_t lost;
    unsigned per_host, per_domain;
    uint64_t relayed;
    double link, cross_rack, here;
} repairs[] = {
    {"hadamard:4+2", 0x1, 1, 1, 0, 160, 160, 0},
    {"miser:3+3", 0x1, 1, 1, 0, 5, 5, 0},
    {"miser:3+3", 0x8, 1, 1, 0, 5, 5, 0},
    {"miser:4+4", 0x3, 1, 1, 0, 14, 14, 0},
    {"mbcr:n=6,k=4,d=4,t=2", 0x5, 1, 1, 0, 18, 18, 0},
    {"twin:k=3,n0=4,n1=5", 0x8, 1, 1, 0, 3, 3, 0},
    {RACK, 0x5, 1, 2, 0, 30, 10, 0},
    {RACK, 0x5, 2, 2, 0, 10, 10, 0},
    {"evenodd:7+2", 0x1, 1, 1, 0, 32, 32, 0},

    /* Each host sends one sum, and each rack. */
    {"rs:4+2", 0x1, 2, 2, 0, 2, 2, 0},
    {"rs:9+3", 0x10, 3, 3, 0, 3, 3, 0},
    {"rs:6+3", 0x3, 3, 3, 0, 4, 4, 0},
    {"rs:6+3", 0x1, 1, 3, 0, 6, 2, 0},
    {"rs:8+4", 0x1, 2, 4, 0, 4, 2, 0},

    /* A helper that cannot compute is left out if it can be. */
    {"rs:4+2", 0x1, 1, 1, 0x2, 4, 4, 0},
    {"rs:4+2", 0x1, 1, 1, 0x3e, 5, 5, 5},
    {"hadamard:4+2", 0x1, 1, 1, 0x1, 224, 224, 224},
    {"hadamard:4+2", 0x1, 1, 1, 0x3f, 320, 320, 320},
};

static void relay(struct network *network, uint64_t columns)
{
    network->relayed = columns;
    FOR_COLUMNS (column, columns)
        network->hosts[column] = MOUNTING_HOST;
}

START_TEST(a_repair_sends_what_its_hosts_cannot_combine)
{
    struct fixture *f = fixture_new(repairs[_i].code, 2 * KERNEL_UNIT);
    struct network network = network_of_hosts(repairs[_i].per_host, (struct rates){0});
    uint8_t domains[CODE_MAX_COLUMNS];

    relay(&network, repairs[_i].relayed);
    for (unsigned column = 0; column < CODE_MAX_COLUMNS; column++)
        domains[column] = column / repairs[_i].per_domain;
    fixture_lose(f, repairs[_i].lost, repairs[_i].lost);
    f->request.network = &network;
    f->request.domains = domains;
    f->request.symbol_bytes = MIB / f->shape.alpha;

    for (f->request.turn = 0; f->request.turn < f->shape.columns; f->request.turn++) {
        f->request.rotating = f->request.turn % 2 ? UINT64_MAX : 0;
        struct plan *plan = fixture_plan(f);
        ck_assert_double_eq(plan_cost(plan)->link, repairs[_i].link);
        ck_assert_double_eq(plan_cost(plan)->cross_rack, repairs[_i].cross_rack);
        ck_assert_double_eq(plan_cost(plan)->here, repairs[_i].here);
        plan_release(plan);
    }
    fixture_free(f);
}
END_TEST

static double seconds_for(struct fixture *f, struct rates rates, enum method expected)
{
    struct network network = network_of_hosts(1, rates);
    f->request.network = &network;
    struct plan *plan = fixture_plan(f);
    double seconds = plan_time(plan);

    ck_assert_int_eq(plan_method(plan), expected);
    plan_release(plan);
    f->request.network = NULL;
    return seconds;
}

START_TEST(a_repair_takes_as_long_as_its_busiest_disk_or_link)
{
    struct fixture *f = fixture_new("miser:3+3", KERNEL_UNIT);
    fixture_lose(f, 0x8, 0x8);
    f->request.symbol_bytes = 1000;

    /* The replacement receives five symbols, and writes three. */
    ck_assert_double_eq_tol(seconds_for(f, (struct rates){1000, 100, 0}, METHOD_COOPERATIVE), 50,
                            1e-9);
    ck_assert_double_eq_tol(seconds_for(f, (struct rates){10, 100, 0}, METHOD_COOPERATIVE), 300,
                            1e-9);
    ck_assert_double_eq_tol(seconds_for(f, (struct rates){1000, 100, 10}, METHOD_COOPERATIVE), 500,
                            1e-9);
    fixture_free(f);
}
END_TEST

static const char *const shapes[] = {
    "rs:6+3",    "rdp:4+2",      "star:5+3",           "xcode:5+2",
    "clay:6+3",  "less:6+3",     "twin:k=3,n0=4,n1=5", "mbcr:n=6,k=3,d=4,t=2",
    "miser:4+4", "hadamard:2+3", "evenodd:5+2",        RACK,
};

static struct network random_network(struct fixture *f, uint8_t *domains)
{
    struct network network = {0};
    unsigned labels[CODE_MAX_COLUMNS], hosts = 2 + random_below(&f->seed, f->shape.columns);

    for (unsigned column = 0; column < f->shape.columns; column++) {
        unsigned first = 0, label = labels[column] = random_below(&f->seed, hosts);
        while (labels[first] != label)
            first++;
        network.hosts[column] = label < 2 ? MOUNTING_HOST : first;
        network.relayed |= label == 0 ? column_bit(column) : 0;
        domains[column] = label / 3;
    }
    return network;
}

START_TEST(plans_are_right_wherever_the_nodes_are)
{
    struct fixture *f = fixture_new(shapes[_i], 3 * KERNEL_UNIT);
    uint8_t domains[CODE_MAX_COLUMNS];

    for (unsigned round = 0; round < test_rounds(12); round++) {
        struct network network = random_network(f, domains);
        uint64_t lost = fixture_random_columns(f, 1 + random_below(&f->seed, f->shape.tolerates));
        struct plan *plans[METHOD_COUNT];
        enum method chosen;

        fixture_lose(f, lost, round % 4 ? lost : column_bit(columns_first(lost)));
        f->request.network = &network;
        f->request.domains = domains;
        f->request.turn = round;
        f->request.preference.objective = random_below(&f->seed, MINIMISE_CROSS_RACK + 1);
        ck_assert_int_eq(planner_compare(f->planner, &f->request, plans, &chosen), 0);
        for (enum method method = 0; method < METHOD_COUNT; method++) {
            if (plans[method])
                fixture_check(f, plans[method]);
            plan_release(plans[method]);
        }
    }
    fixture_free(f);
}
END_TEST

/* So that what `explain` prints is what such hosts send. */
START_TEST(with_a_host_for_each_node_link_is_as_without_a_network)
{
    struct fixture *f = fixture_new(shapes[_i], KERNEL_UNIT);
    struct network network = network_of_hosts(1, (struct rates){0});
    uint8_t domains[CODE_MAX_COLUMNS];

    memcpy(domains, network.hosts, sizeof domains);
    f->request.domains = domains;
    f->request.preference.objective = MINIMISE_LINK;
    for (unsigned count = 1; count <= f->shape.tolerates; count++) {
        uint64_t lost = fixture_random_columns(f, count);
        fixture_lose(f, lost, lost);
        f->request.network = NULL;
        struct plan *abstract = fixture_plan(f);
        f->request.network = &network;
        struct plan *placed = fixture_plan(f);
        ck_assert_double_eq(plan_cost(placed)->link, plan_cost(abstract)->link);
        plan_release(abstract);
        plan_release(placed);
    }
    fixture_free(f);
}
END_TEST

void add_network_tests(Suite *suite)
{
    TCase *tests = add_case(suite, "network");
    tcase_add_loop_test(tests, a_repair_sends_what_its_hosts_cannot_combine, 0, LENGTH(repairs));
    tcase_add_test(tests, a_repair_takes_as_long_as_its_busiest_disk_or_link);
    tcase_add_loop_test(tests, plans_are_right_wherever_the_nodes_are, 0, LENGTH(shapes));
    tcase_add_loop_test(tests, with_a_host_for_each_node_link_is_as_without_a_network, 0,
                        LENGTH(shapes));
}
