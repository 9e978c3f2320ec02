/* The options of `mount -o`. */
#pragma once

#include "fs/fuse/session.h"

#define MOUNT_OPTIONS_BYTES 8192

struct mount_options {
    struct fs_options fs;
    struct session_options session;
    char on_event[PATH_MAX];
    char key_file[PATH_MAX];
    uint64_t device_wait;
    bool nofail, encrypted, discard, remount;
    bool names_atime;
    char given[MOUNT_OPTIONS_BYTES]; /* the lists so far, each after a comma */
    char unknown[128];               /* the first such option */
};

/* Whether mount(8) has called the program. For a remount it goes by the mount's type, fuse.mendfs.
 */
bool is_mount_helper(void);

void mount_options_init(struct mount_options *options);

/* Adds a list of options, separated by commas. */
int mount_options_parse(struct mount_options *options, const char *list, struct error *error);

int mount_options_set_key_file(struct mount_options *options, const char *path,
                               struct error *error);

/* Once all are parsed. With `sloppy`, unknown ones are passed over. */
int mount_options_finish(struct mount_options *options, bool sloppy, struct error *error);
