#include <stdio.h>

#include "backend/stripe/space.h"
#include "base/text.h"
#include "fs/compression.h"
#include "fs/control/json.h"
#include "fs/fs.h"
#include "tools/advice.h"
#include "tools/ask.h"
#include "tools/bare_word.h"
#include "tools/commands.h"
#include "tools/key_source.h"
#include "tools/output.h"

/* With fewer, it takes a large share of the space, and spreads a rebuild over too few. */
#define NODES_FOR_SPARE_SPACE 8

static const char HELP[] =
    "Usage: mendfs create [OPTION]... NODE[@DOMAIN]...\n"
    "\n"
    "Makes a pool. A NODE is a directory, a block device, an image file or an NBD\n"
    "URI. Nodes of one DOMAIN, such as a shelf or a host, may fail together.\n"
    "\n"
    "  --code CODE      auto (the default), K+M, a name from `mendfs codes`, or\n"
    "                   mirror, raid5, raid6, raidz1, raidz2 or raidz3\n"
    "  --compress HOW   none (the default), zstd, or zstd:LEVEL, from 1 to 19\n"
    "  --spare-space N  hold back room to rebuild N nodes without a new disk\n"
    "  --encrypt        encrypt it, with a passphrase that is asked for twice\n"
    "  --key-file FILE  encrypt it, with the key in FILE\n"
    "  --media KIND     disk or flash: what the nodes are, whatever the kernel says\n"
    "  --name NAME      a label for the pool\n"
    "  --size SIZE      the most that each directory may take, such as 500G\n"
    "  --force          erase nodes that hold something\n"
    "\n"
    "Example:\n"
    "  mendfs create --name photos --code 4+2 /dev/sd[b-g]\n";

/* The most columns of a stripe that one domain can get. */
static unsigned heaviest_domain(struct roster *roster, const struct code *code)
{
    unsigned nodes[MAX_NODES] = {0}, most = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        unsigned count = ++nodes[roster_node(roster, i).domain];
        most = MAX(most, count);
    }
    unsigned limit = slots_domain_limit(roster, code);
    return MIN(most, limit);
}

static void describe_domains(struct roster *roster, const struct code *code)
{
    unsigned domains, nodes = roster_active_nodes(roster, &domains);
    unsigned heaviest = heaviest_domain(roster, code), tolerates = code_shape(code)->tolerates;

    if (!heaviest || (domains == nodes && !*roster_member(roster, 0).domain))
        return;
    printf("Domains: %u, each with at most %u of a stripe's %u columns. ", domains, heaviest,
           code_shape(code)->columns);
    if (heaviest <= tolerates)
        printf("The pool survives the\nloss of any %u of them.\n", tolerates / heaviest);
    else
        printf("The pool does NOT\nsurvive the loss of such a domain: it is unusable until enough "
               "nodes return.\n");
}

/* The filesystem that holds a node, or 0. */
static uint64_t host_of(struct roster *roster, unsigned index)
{
    struct store *store = roster_store(roster, index);
    uint64_t host = store ? store->host : 0;

    store_release(store);
    return host;
}

static void warn_of_shared_hosts(struct roster *roster)
{
    unsigned most = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        uint64_t host = host_of(roster, i);
        unsigned sharing = 0;
        for (unsigned j = 0; host && j < roster_count(roster); j++)
            sharing += host_of(roster, j) == host;
        most = MAX(most, sharing);
    }
    if (most > 1)
        complain(0,
                 "warning: %u nodes are on the same filesystem, and share its space and its fate",
                 most);
}

/* Servers that compute say which disks are theirs. Of the others, a domain is taken for a host. */
static void describe_network(struct roster *roster, const struct code *code)
{
    uint64_t hosts[MAX_NODES];
    unsigned count = 0, remote = 0, computing = 0;

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct store *store = roster_store(roster, i);
        bool computes = store && store->served.host;
        unsigned first = 0;

        remote += store && store->shared;
        computing += computes;
        hosts[count] = computes ? store->served.host : roster_node(roster, i).domain;
        while (hosts[first] != hosts[count])
            first++;
        count += first == count;
        store_release(store);
    }
    if (!remote || count < 2)
        return;

    struct advice advice = {0};
    double sends = advice_compare(&advice, code, divide_up(code_shape(code)->columns, count));
    if (computing == roster_count(roster))
        printf("Network: the hosts compute. A repair sends about %.2f bytes per byte rebuilt.\n",
               sends);
    else
        printf("Network: repairs of %u nodes go through the mounting host, since `mendfs serve`\n"
               "does not serve them.\n",
               roster_count(roster) - computing);
    advice_print(&advice);
}

static void describe_spare_space(struct pool *pool)
{
    struct spare_space spare = space_spare(pool_stripes(pool));

    if (spare.rebuilds)
        printf("Spare space: %s more is held back, to rebuild %u node%s without a new disk.\n",
               size_text(spare.bytes).text, spare.rebuilds, spare.rebuilds == 1 ? "" : "s");
    else if (roster_count(pool_roster(pool)) >= NODES_FOR_SPARE_SPACE)
        puts("With this many nodes, consider --spare-space 1. For one node's worth of room,\n"
             "a lost node is then rebuilt onto all the others, without waiting for a new disk.");
}

static void describe(struct pool *pool, const char *reason, unsigned level)
{
    struct roster *roster = pool_roster(pool);
    const struct codec *codec = stripes_default_codec(pool_stripes(pool));

    printf("Created pool ");
    print_text(roster_pool_label(roster)->name);
    printf("%s%s on %u nodes.\n", *roster_pool_label(roster)->name ? ", " : "",
           uuid_text(roster_pool_label(roster)->pool).text, roster_count(roster));
    printf("Code %s: %s usable, and any %u %s may fail.\n", code_name(codec->code),
           size_text(space_for(pool_stripes(pool), codec).available).text, codec->shape->tolerates,
           codec->shape->tolerates == 1 ? "node" : "nodes");
    if (*reason)
        puts(reason);
    if (level)
        printf("Files are compressed with %s.\n", compression_name(level).text);
    if (roster_key(roster))
        puts("It is encrypted. Without its key nothing can be recovered: `mendfs key add` makes\na "
             "second one.");
    describe_domains(roster, codec->code);
    describe_network(roster, codec->code);
    describe_spare_space(pool);
    warn_of_shared_hosts(roster);
}

static bool parse_media(const char *word, enum media *out)
{
    *out = MEDIA_DETECTED;
    if (strcmp(word, "disk") == 0)
        *out = MEDIA_DISK;
    if (strcmp(word, "flash") == 0)
        *out = MEDIA_FLASH;
    return *out != MEDIA_DETECTED || !*word;
}

static bool parse_spare_space(const char *word, unsigned *out)
{
    *out = MIN(strtoul(word, NULL, 10), MAX_NODES);
    return !word[strspn(word, "0123456789")] && *out < MAX_NODES;
}

/* Leaves `key` empty for a pool that is not to be encrypted. */
static int get_key(const json_t *request, struct new_key *key, struct error *error)
{
    char buffer[PATH_MAX];
    const char *file = path_flag(request, "key_file", buffer);

    *key = (struct new_key){0};
    return file || json_flag(request, "encrypt")
               ? key_source_make_new(file, "--key-file", key, error)
               : 0;
}

static int run(struct invocation *invocation)
{
    struct fs_options options = {.pool = command_pool_options()};
    struct node_spec nodes[MAX_NODES];
    char name[2 * POOL_MAX_NAME], reason[256];
    const json_t *request = invocation->request;
    enum media media;
    unsigned spare_space, level = 0;
    struct error error;
    struct fs *fs;

    if (invocation->count > MAX_NODES)
        return complain(EXIT_USAGE, "a pool has at most %d nodes", MAX_NODES);
    if (!json_to_bytes(json_object_get(request, "name"), name, sizeof name) &&
        *json_word(request, "name"))
        return complain(EXIT_USAGE, "a pool's name has at most %d bytes", POOL_MAX_NAME - 1);
    if (!parse_media(json_word(request, "media"), &media))
        return complain(EXIT_USAGE, "--media takes disk or flash");
    if (*json_word(request, "compress") &&
        compression_parse(json_word(request, "compress"), &level, &error) < 0)
        return complain(EXIT_USAGE, "%s", error.text);
    if (!parse_spare_space(json_word(request, "spare_space"), &spare_space))
        return complain(
            EXIT_USAGE,
            "--spare-space takes a number of nodes, such as 1, and fewer than the pool has");
    for (int i = 0; i < invocation->count; i++)
        nodes[i] = node_argument(invocation->operands[i]);
    if (bare_words_check(nodes, invocation->count) != EXIT_DONE)
        return EXIT_USAGE;

    struct new_key key;
    if (get_key(request, &key, &error) < 0)
        return complain(EXIT_FAILED, "%s", error.text);

    struct pool_spec spec = {.nodes = nodes,
                             .count = invocation->count,
                             .code = json_string_value(json_object_get(request, "code")),
                             .name = name,
                             .media = media,
                             .spare_space = spare_space,
                             .size = json_count(request, "size"),
                             .key = key.stretched ? &key : NULL,
                             .force = json_flag(request, "force")};
    int result = fs_create(&spec, &options, &fs, reason, &error);
    key_free(key.stretched);
    if (result < 0)
        return complain(result == -EINVAL ? EXIT_USAGE : EXIT_FAILED, "%s", error.text);

    if ((result = compression_set(fs, ROOT_INODE, level)) == 0)
        describe(fs_pool(fs), reason, level);
    result = fs_close(fs) ?: result;
    return result < 0 ? complain(EXIT_FAILED, "the pool cannot be written: %s", strerror(-result))
                      : EXIT_DONE;
}

int command_create(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"code", FLAG_WORD, "code"},
                                        {"compress", FLAG_WORD, "compress"},
                                        {"encrypt", FLAG_SWITCH, "encrypt"},
                                        {"key-file", FLAG_WORD, "key_file"},
                                        {"media", FLAG_WORD, "media"},
                                        {"name", FLAG_WORD, "name"},
                                        {"size", FLAG_SIZE, "size"},
                                        {"force", FLAG_SWITCH, "force"},
                                        {"spare-space", FLAG_WORD, "spare_space"},
                                        {0}};
    return invoke(&(struct syntax){"create", HELP, FLAGS, "NODE", false}, argc, argv, run);
}
