/* A pool on a rack. */
#pragma once

#include "fs/check/check.h"
#include "fs/fs.h"
#include "tests/support/rack.h"

#define SMALL_DISK (16 * MIB)

/* The defaults, on simulated disks. With MENDFS_EVENTS=1, events are printed. */
struct fs_options rig_options(void);

/* A *variant* is a set of these. */
enum {
    RIG_COMPRESSED = 1, /* new pools compress, and workloads vary their data and their policies */
    RIG_ENCRYPTED = 2,
    RIG_VARIANTS = 4,
};

/* From now on, and in all threads. MENDFS_VARIANT overrules it, and is the default. */
void rig_use(unsigned variant);
unsigned rig_variant(void);

/* Takes the variants in turn, so that a test's rounds are shared among them. Returns its name. */
const char *rig_vary(uint64_t round);

/* A rack with a closed, empty pool on its first `disks` bays. */
struct rack *rig_create(const char *code, unsigned disks, uint64_t size);

/* Each lists every bay that has a disk. */
int rig_try_open(struct rack *rack, const struct fs_options *options, struct fs **out,
                 struct error *error);
struct fs *rig_open(struct rack *rack, const struct fs_options *options);
int rig_check(struct rack *rack, const struct check_options *options, struct check_report *report,
              struct error *error);

/* Leaves the catalog a cache of a few pages, so that most steps miss and run again. */
int rig_starve_catalog(struct fs *fs);

#define FINDING(kind) (UINT64_C(1) << (kind))

/* Runs `fsck -n --data`. Fails, and names them, if it has findings other than the excused. */
int rig_fsck(struct rack *rack, uint64_t excused, struct error *error);

/* The index of the node in this bay, or -1. */
int rig_node_in(struct fs *fs, const struct rack *rack, unsigned bay);
