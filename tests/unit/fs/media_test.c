/* What `create --media` says holds at every mount, whatever the stores say. */
#include "tests/unit/fs/fixture.h"

#define DISKS 3

/* The disk in bay 0 says that it rotates, and the others that they do not. */
static int open_mixed(const char *path, enum store_mode mode, struct store **out,
                      struct error *error)
{
    int result = rack_open(path, mode, out, error);
    if (result == 0)
        (*out)->rotating = path[strlen(path) - 1] == '0';
    return result;
}

static unsigned rotating_after_reopening(enum media media)
{
    struct rack *rack = rack_new();
    struct node_spec nodes[DISKS] = {0};
    struct pool_spec spec = {.nodes = nodes, .count = DISKS, .media = media};
    struct fs_options options = rig_options();
    struct error error;
    struct fs *fs;
    unsigned rotating = 0;

    options.pool.opener = open_mixed;
    for (unsigned bay = 0; bay < DISKS; bay++) {
        disk_insert(rack, bay, SMALL_DISK);
        nodes[bay].path = rack_path(rack, bay);
    }
    must(fs_create(&spec, &options, &fs, NULL, &error));
    must(fs_close(fs));

    fs = rig_open(rack, &options);
    for (unsigned i = 0; i < DISKS; i++)
        rotating += roster_node(pool_roster(fs_pool(fs)), i).rotating;
    must(fs_close(fs));
    rack_free(rack);
    return rotating;
}

static void the_media_overrides_the_stores(uint64_t seed)
{
    (void)seed;
    expect(rotating_after_reopening(MEDIA_DETECTED) == 1, "the stores were not asked");
    expect(rotating_after_reopening(MEDIA_DISK) == DISKS, "a disk counts as flash");
    expect(rotating_after_reopening(MEDIA_FLASH) == 0, "flash counts as a disk");
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {TEST(the_media_overrides_the_stores)};
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
