/* mendfs codes: compares the codes that fit a number of nodes. */
#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "codes/choose.h"
#include "tools/advice.h"
#include "tools/codes_compare.h"
#include "tools/commands.h"
#include "tools/output.h"

enum {
    NAME_WIDTH = 22,
    MAX_NUMBER = 65535
};

static const char help[] =
    "Usage: mendfs codes --nodes N [OPTION]...\n"
    "\n"
    "Compares the codes that fit N nodes: the space they leave, and what a repair\n"
    "reads and sends. It needs no pool.\n"
    "\n"
    "  --nodes N      the number of nodes\n"
    "  --tolerate M   how many may be lost at once; by default, as for 'auto'\n"
    "  --racks R      the nodes stand in R equal racks\n"
    "  --svg FILE     also plot storage against repair traffic, with the bounds\n"
    "  --json         print the table as JSON\n"
    "\n"
    "Example:\n"
    "  mendfs codes --nodes 12 --tolerate 4 --racks 4 --svg tradeoff.svg\n";

struct arguments {
    unsigned nodes, tolerate, racks; /* 0 if not given */
    const char *svg;
    bool json, help;
};

static int parse_count(const char *option, unsigned *count)
{
    char *end;
    unsigned long number = strtoul(optarg, &end, 10);
    if (!isdigit((unsigned char)*optarg) || *end || !number || number > MAX_NUMBER)
        return complain_usage("codes", "--%s takes a number from 1 to %d, not '%s'", option,
                              MAX_NUMBER, optarg);
    *count = (unsigned)number;
    return EXIT_DONE;
}

static int parse_arguments(int argc, char **argv, struct arguments *arguments)
{
    static const struct option options[] = {
        {"nodes", required_argument, NULL, 'n'},
        {"tolerate", required_argument, NULL, 'n'},
        {"racks", required_argument, NULL, 'n'},
        {"svg", required_argument, NULL, 's'},
        {"json", no_argument, NULL, 'j'},
        {"help", no_argument, NULL, 'h'},
        {0},
    };
    unsigned *counts[] = {&arguments->nodes, &arguments->tolerate, &arguments->racks};
    int option, index = 0;
    while ((option = getopt_long(argc, argv, ":h", options, &index)) != -1) {
        if (option == '?' || option == ':')
            return complain_option("codes", option, argv, options);
        if (option == 'n' && parse_count(options[index].name, counts[index]))
            return EXIT_USAGE;
        if (option == 's')
            arguments->svg = optarg;
        arguments->json |= option == 'j';
        arguments->help |= option == 'h';
    }
    return optind < argc ? complain_usage("codes", "unexpected argument '%s'", argv[optind])
                         : EXIT_DONE;
}

static int choose_shape(const struct arguments *arguments, struct comparison *comparison)
{
    unsigned nodes = arguments->nodes, racks = arguments->racks;
    if (!nodes)
        return complain_usage("codes", "say how many nodes there are, such as --nodes 6");
    if (nodes < 2)
        return complain_usage("codes", "surviving a loss takes at least 2 nodes");
    if (racks && (racks < 2 || racks > CODE_MAX_COLUMNS || nodes % racks))
        return complain_usage("codes", "--racks must be from 2 to %d, and divide the %u nodes",
                              CODE_MAX_COLUMNS, nodes);

    comparison->racks = racks;
    comparison->columns = round_down(MIN(nodes, CODE_MAX_COLUMNS), MAX(racks, 1));
    comparison->tolerates = arguments->tolerate ? arguments->tolerate : choice_tolerance(nodes);
    unsigned most = MIN(comparison->columns - 1, CODE_MAX_TOLERANCE);
    if (comparison->tolerates > most)
        return complain_usage("codes", "a code on %u nodes tolerates at most %u losses", nodes,
                              most);
    return EXIT_DONE;
}

static double usable_share(const struct code_shape *shape)
{
    return (double)shape->data / (shape->columns * shape->alpha);
}

static void print_cost(double cost)
{
    if (cost > 0)
        printf(" %6.2f", cost);
    else
        printf(" %6s", "-");
}

static void print_row(const struct compared_code *code, bool racks)
{
    bool own_line = strlen(code->name) > NAME_WIDTH;
    printf("%-*s", NAME_WIDTH, code->name);
    if (own_line)
        printf("\n%*s", NAME_WIDTH, "");
    printf(" %3.0f%% %4u", 100 * usable_share(&code->shape), code->shape.tolerates);
    for (unsigned losses = 0; losses < 2; losses++) {
        print_cost(code->disk[losses]);
        print_cost(code->link[losses]);
    }
    printf(" %6.0f %5.2f", code->seeks, code->over_bound);
    if (racks)
        print_cost(code->cross_rack);
    putchar('\n');
}

static struct advice advise(const struct comparison *comparison)
{
    struct advice advice = {0};

    for (unsigned i = 0; i < comparison->count; i++) {
        const struct compared_code *code = &comparison->codes[i];
        advice_consider(&advice, code->name, &code->shape, code->link[0]);
    }
    return advice;
}

static void print_table(const struct comparison *comparison, unsigned nodes)
{
    printf("Codes for %u nodes that tolerate %u loss%s", nodes, comparison->tolerates,
           comparison->tolerates == 1 ? "" : "es");
    if (comparison->columns < nodes)
        printf(", in stripes of %u columns", comparison->columns);
    printf("\n\n%s%*s %13s %13s\n", colour(BOLD), NAME_WIDTH + 10, "", "one lost", "two lost");
    printf("%-*s %6s %4s %6s %6s %6s %6s %6s %5s%s%s\n", NAME_WIDTH - 2, "code", "usable", "lose",
           "disk", "link", "disk", "link", "seeks", "bound", comparison->racks ? "  cross" : "",
           colour(PLAIN));
    for (unsigned i = 0; i < comparison->count; i++)
        print_row(&comparison->codes[i], comparison->racks);

    struct advice advice = advise(comparison);
    putchar('\n');
    advice_print(&advice);
    printf("\n%s"
           "Costs are means over the ways to lose nodes, sampled where there are many.\n"
           "lose   how many nodes may be lost at once\n"
           "disk   bytes read per byte rebuilt, by the plan that reads least\n"
           "link   bytes sent per byte rebuilt, with `mendfs serve` on a host for each node,\n"
           "       by the plan that sends least. It may read more than 'disk' says.\n"
           "seeks  separate reads per stripe, with one node lost\n"
           "bound  link with one lost, as a multiple of the cut-set bound for that much\n"
           "       storage and that many losses\n"
           "%s%s",
           colour(DIM),
           comparison->racks ? "cross  the least that passes between racks, with one lost\n" : "",
           colour(PLAIN));
}

static json_t *json_loss(const struct compared_code *code, unsigned losses)
{
    if (losses > code->shape.tolerates)
        return json_null();
    return json_pack("{sf sf}", "disk", code->disk[losses - 1], "link", code->link[losses - 1]);
}

static void print_as_json(const struct comparison *comparison, unsigned nodes)
{
    json_t *codes = json_array();
    for (unsigned i = 0; i < comparison->count; i++) {
        const struct compared_code *code = &comparison->codes[i];
        json_t *entry = json_pack(
            "{ss si si sf si so so sf sf}", "code", code->name, "alpha", (int)code->shape.alpha,
            "data", (int)code->shape.data, "usable", usable_share(&code->shape), "tolerates",
            (int)code->shape.tolerates, "one_lost", json_loss(code, 1), "two_lost",
            json_loss(code, 2), "seeks", code->seeks, "over_bound", code->over_bound);
        if (comparison->racks)
            json_object_set_new(entry, "cross_rack", json_real(code->cross_rack));
        json_array_append_new(codes, entry);
    }
    json_t *root = json_pack(
        "{si si si so so}", "nodes", (int)nodes, "columns", (int)comparison->columns, "tolerate",
        (int)comparison->tolerates, "racks",
        comparison->racks ? json_integer(comparison->racks) : json_null(), "codes", codes);
    struct advice advice = advise(comparison);
    json_object_set_new(root, "slow_network", advice_json(&advice));
    print_json(root);
    json_decref(root);
}

static int write_plot(const struct comparison *comparison, const char *path)
{
    FILE *file = fopen(path, "we");
    if (file) {
        comparison_plot(comparison, file);
        bool written = !ferror(file);
        if (!fclose(file) && written)
            return EXIT_DONE;
    }
    return complain(EXIT_FAILED, "cannot write %s: %s", path, strerror(errno));
}

int command_codes(int argc, char **argv)
{
    struct arguments arguments = {0};
    struct comparison comparison = {0};
    struct error error;

    int status = parse_arguments(argc, argv, &arguments);
    if (!status && arguments.help) {
        fputs(help, stdout);
        return EXIT_DONE;
    }
    if (status || (status = choose_shape(&arguments, &comparison)))
        return status;
    if (comparison_run(&comparison, &error))
        return complain(EXIT_FAILED, "%s", error.text);
    if (arguments.svg && write_plot(&comparison, arguments.svg))
        return EXIT_FAILED;

    (arguments.json ? print_as_json : print_table)(&comparison, arguments.nodes);
    return EXIT_DONE;
}
