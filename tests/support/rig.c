#include "tests/support/rig.h"

#include <errno.h>
#include <stdio.h>

#include "fs/compression.h"

static void print_event(void *context, const struct event *event)
{
    (void)context;
    printf("  %s: %s\n", event->name, event->text);
}

static int chosen_variant = -1;

void rig_use(unsigned variant)
{
    chosen_variant = (int)(setting("MENDFS_VARIANT", variant) % RIG_VARIANTS);
}

unsigned rig_variant(void)
{
    if (chosen_variant < 0)
        rig_use(0);
    return chosen_variant;
}

const char *rig_vary(uint64_t round)
{
    static const char *const NAMES[RIG_VARIANTS] = {"plain", "compressed", "encrypted",
                                                    "compressed and encrypted"};

    rig_use(round % RIG_VARIANTS);
    return NAMES[rig_variant()];
}

struct fs_options rig_options(void)
{
    static const struct key MASTER = {"the master key of simulated pool"};

    return (struct fs_options){
        .pool = {.opener = rack_open,
                 .master =
                     setting("MENDFS_ENCRYPT", rig_variant() & RIG_ENCRYPTED) ? &MASTER : NULL,
                 .listener.hear = setting("MENDFS_EVENTS", 0) ? print_event : NULL},
        .repair.delay = DEFAULT_REPAIR_DELAY,
    };
}

struct rack *rig_create(const char *code, unsigned disks, uint64_t size)
{
    struct rack *rack = rack_new();
    struct node_spec nodes[RACK_BAYS] = {0};
    struct pool_spec spec = {.nodes = nodes, .count = disks, .code = code};
    struct fs_options options = rig_options();
    struct error error;
    struct fs *fs;

    for (unsigned bay = 0; bay < disks; bay++) {
        disk_insert(rack, bay, size);
        nodes[bay].path = rack_path(rack, bay);
    }
    expect(fs_create(&spec, &options, &fs, NULL, &error) == 0, "create: %s", error.text);
    if (rig_variant() & RIG_COMPRESSED)
        must(compression_set(fs, ROOT_INODE, DEFAULT_LEVEL));
    must(fs_close(fs));
    return rack;
}

static size_t list_paths(struct rack *rack, const char **paths)
{
    size_t count = 0;

    for (unsigned bay = 0; bay < RACK_BAYS; bay++)
        if (disk_condition(rack, bay) != DISK_ABSENT)
            paths[count++] = rack_path(rack, bay);
    return count;
}

int rig_try_open(struct rack *rack, const struct fs_options *options, struct fs **out,
                 struct error *error)
{
    const char *paths[RACK_BAYS];
    return fs_open(paths, list_paths(rack, paths), options, out, error);
}

struct fs *rig_open(struct rack *rack, const struct fs_options *options)
{
    struct error error;
    struct fs *fs;

    expect(rig_try_open(rack, options, &fs, &error) == 0, "open: %s", error.text);
    return fs;
}

int rig_starve_catalog(struct fs *fs)
{
    return catalog_limit_cache(pool_catalog(fs_pool(fs)), 128 * KIB);
}

int rig_check(struct rack *rack, const struct check_options *options, struct check_report *report,
              struct error *error)
{
    const char *paths[RACK_BAYS];
    return check_pool(paths, list_paths(rack, paths), options, report, error);
}

int rig_fsck(struct rack *rack, uint64_t excused, struct error *error)
{
    struct check_options options = {.pool = rig_options().pool, .data = true};
    struct check_report report;
    int result = rig_check(rack, &options, &report, error);

    for (int kind = 0; kind < FINDING_KINDS; kind++) {
        const struct finding *finding = &report.found.of[kind];
        if (!finding->count || excused & FINDING(kind))
            continue;
        if (result == 0)
            result = fail(error, -EUCLEAN, "fsck finds");
        error_append(error, " %ju %s", (uintmax_t)finding->count, FINDING_TEXTS[kind].name);
    }
    check_report_clear(&report);
    return result;
}

int rig_node_in(struct fs *fs, const struct rack *rack, unsigned bay)
{
    struct roster *roster = pool_roster(fs_pool(fs));
    int found = -1;

    /* An absent node's last path may be in a rack that this one was copied from. */
    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        if (member.role != ROLE_VACANT && (found < 0 || member.role != ROLE_LEAVING) &&
            strcmp(strrchr(member.path, '/'), strrchr(rack_path(rack, bay), '/')) == 0)
            found = (int)i;
    }
    return found;
}
