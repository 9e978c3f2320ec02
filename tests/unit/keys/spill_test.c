/* fsck's large sorts use the host's temporary directory, unless the pool is encrypted. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/unit/fs/fixture.h"

static char directory[] = "/var/tmp/mendfs-spill-XXXXXX";

/* SQLite unlinks its files at once, but that leaves a time on the directory. */
static bool sort_makes_a_file(bool encrypted)
{
    struct stat status;

    rig_use(encrypted ? RIG_ENCRYPTED : 0);
    struct fs_options options = rig_options();
    struct rack *rack = rig_create("2+1", 3, SMALL_DISK);
    struct fs *fs = rig_open(rack, &options);
    struct catalog *catalog = pool_catalog(fs_pool(fs));
    must(rig_starve_catalog(fs));
    expect(utimensat(AT_FDCWD, directory, (struct timespec[2]){0}, 0) == 0, "%m");

    catalog_lock(catalog);
    must(catalog_allow_spilling(catalog, true));
    must(catalog_script(catalog, COUNT_UP(5000) "SELECT randomblob(1000) FROM n ORDER BY 1"));
    must(catalog_allow_spilling(catalog, false));
    catalog_unlock(catalog);

    must(fs_close(fs));
    rack_free(rack);
    expect(stat(directory, &status) == 0, "%m");
    return status.st_mtime != 0;
}

static void only_a_plain_catalog_spills(uint64_t seed)
{
    (void)seed;
    expect(mkdtemp(directory) && setenv("SQLITE_TMPDIR", directory, 1) == 0, "%m");
    unsetenv("MENDFS_VARIANT");
    bool plain = sort_makes_a_file(false), encrypted = sort_makes_a_file(true);
    rmdir(directory);
    expect(plain, "the sort is too small to show anything");
    expect(!encrypted, "rows of an encrypted catalog were written to the host");
}

int main(int argc, char **argv)
{
    static const struct test TESTS[] = {TEST(only_a_plain_catalog_spills)};
    return run_tests(argc, argv, TESTS, LENGTH(TESTS));
}
