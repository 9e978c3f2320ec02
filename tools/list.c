#include <blkid/blkid.h>
#include <ctype.h>
#include <stdio.h>

#include "backend/pool/discover.h"
#include "base/text.h"
#include "fs/control/json.h"
#include "tools/arguments.h"
#include "tools/commands.h"
#include "tools/mounts.h"
#include "tools/output.h"

static const char HELP[] = "Usage: mendfs list [--json]\n"
                           "       mendfs list --udev DEVICE\n"
                           "\n"
                           "Shows the pools on this machine's block devices.\n"
                           "\n"
                           "  --json          print them as JSON\n"
                           "  --udev DEVICE   print the properties of one device, for udev\n"
                           "\n"
                           "Example:\n"
                           "  sudo mendfs list\n";

/* libblkid does not know our labels, and mount(8) and systemd find UUID= by udev's links alone. */
static int print_for_udev(const json_t *device)
{
    char path[STORE_MAX_PATH], encoded[4 * POOL_MAX_NAME];
    struct label label;

    if (!json_to_bytes(device, path, sizeof path) ||
        discover_label(path, DEFAULT_DEADLINE, &label, NULL) < 0)
        return EXIT_FAILED;

    struct short_text uuid = uuid_text(label.pool);
    printf("ID_FS_TYPE=mendfs\nID_FS_USAGE=filesystem\nID_FS_UUID=%s\nID_FS_UUID_ENC=%s\n",
           uuid.text, uuid.text);
    for (char *at = uuid.text; *at; at++)
        *at = (char)toupper((unsigned char)*at);
    printf("MENDFS_UUID_CAPITALS=%s\n", uuid.text);
    if (*label.name && blkid_encode_string(label.name, encoded, sizeof encoded) == 0)
        printf("ID_FS_LABEL=%s\nID_FS_LABEL_ENC=%s\n", encoded, encoded);
    return EXIT_DONE;
}

static bool is_encrypted(const struct found_pool *pool)
{
    return pool->label.features & FEATURE_ENCRYPTED;
}

static json_t *describe(const struct found_pool *pool)
{
    struct short_text uuid = uuid_text(pool->label.pool);
    json_t *devices = json_array();
    struct mount mount;

    for (size_t i = 0; i < pool->devices.count; i++)
        json_array_append_new(devices, json_bytes(pool->devices.items[i].path));
    return json_pack("{so ss sb si si so so}", "name", json_bytes(pool->label.name), "uuid",
                     uuid.text, "encrypted", is_encrypted(pool), "nodes", pool->nodes,
                     "nodes_found", pool->present, "devices", devices, "mountpoint",
                     mount_of_pool(uuid.text, &mount) ? json_bytes(mount.point) : json_null());
}

static void print_pool(const struct found_pool *pool)
{
    struct short_text uuid = uuid_text(pool->label.pool);
    struct mount mount;
    size_t column = SIZE_MAX / 2;

    fputs(colour(BOLD), stdout);
    print_text(*pool->label.name ? pool->label.name : "(no name)");
    printf("%s  UUID=%s\n  %s%u of %u nodes found%s, ", colour(PLAIN), uuid.text,
           colour(pool->present < pool->nodes ? YELLOW : GREEN), pool->present, pool->nodes,
           colour(PLAIN));
    fputs(is_encrypted(pool) ? "encrypted, " : "", stdout);
    bool mounted = mount_of_pool(uuid.text, &mount);
    fputs(mounted ? "mounted at " : "not mounted", stdout);
    print_text(mounted ? mount.point : "");

    for (size_t i = 0; i < pool->devices.count; i++) {
        const char *path = pool->devices.items[i].path;
        if (column + 1 + strlen(path) >= 80)
            column = printf("\n ") - 1;
        column += printf(" %s", path);
    }
    putchar('\n');
}

static void print_pools(const struct discovery *discovery, bool as_json)
{
    json_t *pools = json_array(), *out = json_pack("{so}", "pools", pools);
    bool any = false;

    for (size_t i = 0; i < discovery->pools.count; i++) {
        if (discovery->pools.items[i].abandoned)
            continue;
        any = true;
        if (as_json)
            json_array_append_new(pools, describe(&discovery->pools.items[i]));
        else
            print_pool(&discovery->pools.items[i]);
    }
    if (as_json)
        print_json(out);
    else if (!any)
        puts("No pool was found on this machine's block devices.");
    json_decref(out);
}

static int run(struct invocation *invocation)
{
    const json_t *device = json_object_get(invocation->request, "udev");
    struct discovery discovery;

    if (device)
        return print_for_udev(device);
    int result = discover(DEFAULT_DEADLINE, &discovery);
    if (result == 0)
        print_pools(&discovery, json_flag(invocation->request, "json"));
    if (discovery.forbidden)
        complain(0, "warning: %u of the devices can be read only by root", discovery.forbidden);
    discovery_clear(&discovery);
    return result < 0 ? complain(EXIT_FAILED, "out of memory") : EXIT_DONE;
}

int command_list(int argc, char **argv)
{
    static const struct flag FLAGS[] = {
        {"json", FLAG_SWITCH, "json"}, {"udev", FLAG_WORD, "udev"}, {0}};
    return invoke(&(struct syntax){"list", HELP, FLAGS, NULL, true}, argc, argv, run);
}
