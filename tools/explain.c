/* mendfs explain: what repairing given columns of a code would read and send. */
#include "tools/explain.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/text.h"
#include "base/util.h"
#include "codes/choose.h"
#include "codes/columns.h"
#include "codes/name.h"
#include "tools/commands.h"
#include "tools/output.h"

#define COLUMN_BYTES (4 * MIB)

static const char help[] =
    "Usage: mendfs explain CODE --lost C,... [OPTION]...\n"
    "\n"
    "Shows how a stripe would be repaired: which symbols are read, what each plan\n"
    "costs, and which plan wins. It needs no pool.\n"
    "\n"
    "  --lost C,...      the lost columns, counted from 0\n"
    "  --want C,...      rebuild only these of them\n"
    "  --minimise COST   disk, link or cross-rack; by default, time\n"
    "  --method METHOD   use decode, array, cooperative or twin if it applies\n"
    "  --rotating        charge for seeks, as on rotating disks with 4 MiB columns\n"
    "  --network         plan for nodes on hosts that run `mendfs serve`\n"
    "  --per-host N      the same, with N columns in a row on each host\n"
    "  --link-rate SIZE  the same, with links that carry this much each second\n"
    "  --rack-rate SIZE  the same, for what enters or leaves a rack\n"
    "  --disk-rate SIZE  the same, for each disk\n"
    "  --json            print the costs as JSON\n"
    "\n"
    "Example:\n"
    "  mendfs explain clay:4+2 --lost 0\n";

struct arguments {
    const char *code, *lost, *wanted;
    struct plan_preference preference;
    struct rates rates;
    unsigned per_host;
    bool rotating, network, json, help;
};

static int take_per_host(struct arguments *arguments, struct error *error)
{
    char *end;
    unsigned long count = strtoul(optarg, &end, 10);

    if (!isdigit((unsigned char)*optarg) || *end || count < 1 || count > CODE_MAX_COLUMNS)
        return fail(error, -EINVAL, "--per-host takes a number from 1 to %d, not '%.100s'",
                    CODE_MAX_COLUMNS, optarg);
    arguments->per_host = (unsigned)count;
    return 0;
}

static int take_option(int option, struct arguments *arguments, struct error *error)
{
    arguments->network |= strchr("nPLRD", option) != NULL;
    if (option == 'P')
        return take_per_host(arguments, error);
    if (option == 'L')
        return parse_size(optarg, &arguments->rates.link, error);
    if (option == 'R')
        return parse_size(optarg, &arguments->rates.rack, error);
    if (option == 'D')
        return parse_size(optarg, &arguments->rates.disk, error);
    if (option == 'o')
        return objective_parse(optarg, &arguments->preference.objective, error);
    if (option == 'm') {
        arguments->preference.force_method = true;
        return method_parse(optarg, &arguments->preference.method, error);
    }
    if (option == 'l' || option == 'w') {
        const char **list = option == 'l' ? &arguments->lost : &arguments->wanted;
        if (*list)
            return fail(error, -EINVAL, "give --%s once, with a list like 0,3",
                        option == 'l' ? "lost" : "want");
        *list = optarg;
    }
    arguments->rotating |= option == 'r';
    arguments->json |= option == 'j';
    arguments->help |= option == 'h';
    return 0;
}

static int parse_arguments(int argc, char **argv, struct arguments *arguments)
{
    static const struct option options[] = {
        {"lost", required_argument, NULL, 'l'},
        {"want", required_argument, NULL, 'w'},
        {"minimise", required_argument, NULL, 'o'},
        {"minimize", required_argument, NULL, 'o'},
        {"method", required_argument, NULL, 'm'},
        {"rotating", no_argument, NULL, 'r'},
        {"network", no_argument, NULL, 'n'},
        {"per-host", required_argument, NULL, 'P'},
        {"link-rate", required_argument, NULL, 'L'},
        {"rack-rate", required_argument, NULL, 'R'},
        {"disk-rate", required_argument, NULL, 'D'},
        {"json", no_argument, NULL, 'j'},
        {"help", no_argument, NULL, 'h'},
        {0},
    };
    struct error error;
    for (int option; (option = getopt_long(argc, argv, ":h", options, NULL)) != -1;) {
        if (option == '?' || option == ':')
            return complain_option("explain", option, argv, options);
        if (take_option(option, arguments, &error))
            return complain_usage("explain", "%s", error.text);
    }
    if (optind < argc - 1)
        return complain_usage("explain", "unexpected argument '%s'", argv[optind + 1]);
    if (optind < argc)
        arguments->code = argv[optind];
    return EXIT_DONE;
}

static int parse_columns(const char *option, const char *list, const struct code *code,
                         uint64_t *columns)
{
    unsigned count = code_shape(code)->columns;
    *columns = 0;
    for (const char *at = list;;) {
        char *end;
        at = name_skip_blanks(at);
        unsigned long column = strtoul(at, &end, 10);
        const char *next = name_skip_blanks(end);
        if (!isdigit((unsigned char)*at) || (*next && *next != ','))
            return complain_usage("explain", "%s takes column numbers like 0,3, not '%s'", option,
                                  list);
        if (column >= count)
            return complain_usage("explain", "%s has columns 0 to %u, and no column %.*s",
                                  code_name(code), count - 1, (int)(end - at), at);
        if (columns_have(*columns, column))
            return complain_usage("explain", "%s names column %lu twice", option, column);
        *columns |= column_bit(column);
        if (!*next)
            return EXIT_DONE;
        at = next + 1;
    }
}

static int parse_loss(const struct arguments *arguments, const struct code *code,
                      struct scenario *scenario)
{
    const char *wanted = arguments->wanted ? arguments->wanted : arguments->lost;
    int status = parse_columns("--lost", arguments->lost, code, &scenario->lost);
    if (!status)
        status = parse_columns("--want", wanted, code, &scenario->wanted);
    if (!status && scenario->wanted & ~scenario->lost)
        return complain_usage("explain", "--want names column %u, which is not lost",
                              columns_first(scenario->wanted & ~scenario->lost));
    return status;
}

static int choose_on_hosts(struct planner *planner, struct explanation *e,
                           const struct network *network)
{
    struct scenario scenario = e->scenario;
    struct plan *plans[METHOD_COUNT] = {0};

    scenario.network = network;
    int status = survey_compare(planner, e->code, &scenario, plans, &e->chosen_on_hosts);
    for (enum method method = 0; method < METHOD_COUNT; method++)
        plan_release(plans[method]);
    return status;
}

static int compare_and_print(struct explanation *e, const struct network *network, bool json)
{
    struct planner *planner = planner_new(e->code);
    int status =
        planner ? survey_compare(planner, e->code, &e->scenario, e->plans, &e->chosen) : -ENOMEM;
    if (!status)
        status = choose_on_hosts(planner, e, network);
    if (!status)
        (json ? explanation_print_json : explanation_print)(e);
    for (enum method method = 0; method < METHOD_COUNT; method++)
        plan_release(e->plans[method]);
    planner_free(planner);

    if (status == -EIO)
        return complain(
            EXIT_FAILED, "%s cannot recover from losing these %u columns: it tolerates %u",
            code_name(e->code), columns_count(e->scenario.lost), code_shape(e->code)->tolerates);
    return status ? complain(EXIT_FAILED, "%s", strerror(-status)) : EXIT_DONE;
}

static int explain(const struct arguments *arguments, const struct code *code)
{
    uint8_t domains[CODE_MAX_COLUMNS];
    struct network network = network_of_hosts(arguments->per_host, arguments->rates);
    struct explanation e = {
        .code = code,
        .scenario = {.domains = domains,
                     .rotating = arguments->rotating,
                     .column_bytes = COLUMN_BYTES,
                     .preference = arguments->preference,
                     .network = arguments->network ? &network : NULL},
        .per_host = arguments->per_host,
        .has_racks = !strcmp(code_family(code), "rack"),
    };
    for (unsigned column = 0; column < code_shape(code)->columns; column++)
        domains[column] = e.has_racks ? code_column_group(code, column) : network.hosts[column];

    int status = parse_loss(arguments, code, &e.scenario);
    return status ? status : compare_and_print(&e, &network, arguments->json);
}

int command_explain(int argc, char **argv)
{
    struct arguments arguments = {.per_host = 1};
    int status = parse_arguments(argc, argv, &arguments);
    if (status)
        return status;
    if (arguments.help) {
        fputs(help, stdout);
        return EXIT_DONE;
    }
    if (!arguments.code)
        return complain_usage("explain", "name a code, such as clay:4+2");
    if (choice_follows_nodes(arguments.code))
        return complain_usage("explain", "'%s' depends on the pool: name a code, or just K+M",
                              arguments.code);

    struct choice choice;
    struct error error;
    struct choice_input input = {CODE_MAX_COLUMNS, arguments.rotating, COLUMN_BYTES};
    status = code_choose(arguments.code, &input, &choice, &error);
    if (status)
        return complain(status == -EINVAL ? EXIT_USAGE : EXIT_FAILED, "%s", error.text);

    status = arguments.lost
                 ? explain(&arguments, choice.code)
                 : complain_usage("explain", "say which columns are lost, such as --lost 0");
    code_free(choice.code);
    return status;
}
