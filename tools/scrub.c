#include <stdio.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"
#include "tools/report.h"

static const char HELP[] =
    "Usage: mendfs scrub [--deep] [--json] POOL\n"
    "\n"
    "Reads and verifies every block, and heals the bad ones. A scrub that was\n"
    "interrupted goes on where it stopped. It fails if anything is beyond healing.\n"
    "Hosts that run `mendfs serve` verify their own disks, and send next to nothing.\n" POOL_HELP
    "\n"
    "  --deep   verify everything on this host instead. Of an encrypted pool, that\n"
    "           also checks the authentication tags\n"
    "  --json   print the result as JSON\n"
    "\n"
    "Example:\n"
    "  mendfs scrub /mnt\n";

static int show(const json_t *result, const json_t *request)
{
    const json_t *damaged = json_object_get(result, "damaged_files");
    const json_t *faulty = json_object_get(result, "faulty_nodes");

    if (json_flag(request, "json")) {
        print_json(result);
        return EXIT_DONE;
    }
    printf("%s %s in %s: %ju bad blocks, %ju healed.\n",
           json_flag(result, "resumed") ? "Resumed, and scrubbed the last" : "Scrubbed",
           size_text(json_count(result, "read_bytes")).text,
           duration_text(json_amount(result, "seconds")).text,
           (uintmax_t)json_count(result, "bad_blocks"),
           (uintmax_t)json_count(result, "healed_blocks"));
    print_faulty_nodes(faulty);
    if (json_array_size(faulty))
        puts("Replace a disk whose errors keep rising; `mendfs status` has the totals.");
    if (json_count(result, "hosted_bytes"))
        printf("The hosts verified %s of that where it lies.%s\n",
               size_text(json_count(result, "hosted_bytes")).text,
               json_flag(result, "encrypted")
                   ? " They have no key, so it takes --deep to check the authentication tags."
                   : "");
    if (json_count(result, "bad_parity_stripes"))
        printf("%ju stripes had wrong parity, from faulty memory or a faulty ISA-L library.\n",
               (uintmax_t)json_count(result, "bad_parity_stripes"));
    if (json_array_size(damaged))
        puts("Damaged files:");
    print_damaged_files(damaged, SIZE_MAX);
    return EXIT_DONE;
}

static int run(struct invocation *invocation)
{
    return ask_pool(invocation, &(struct question){.activity = "scrubbing", .show = show});
}

int command_scrub(int argc, char **argv)
{
    static const struct flag FLAGS[] = {
        {"deep", FLAG_SWITCH, "deep"}, {"json", FLAG_SWITCH, "json"}, {0}};
    return invoke(&(struct syntax){"scrub", HELP, FLAGS, "POOL", false}, argc, argv, run);
}
