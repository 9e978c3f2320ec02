#include "tools/remount.h"

#include <fcntl.h>
#include <linux/mount.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "fs/control/json.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/output.h"

/* statvfs() gives these flags with the values that mount() takes. */
static const struct {
    const char *on, *off;
    unsigned long flag;
} SWITCHES[] = {
    {"ro", "rw", MS_RDONLY},       {"nosuid", "suid", MS_NOSUID},     {"nodev", "dev", MS_NODEV},
    {"noexec", "exec", MS_NOEXEC}, {"sync", "async", MS_SYNCHRONOUS},
};

/* `list` is used up. */
static unsigned long apply_switches(unsigned long before, char *list)
{
    unsigned long flags = 0;

    for (size_t i = 0; i < LENGTH(SWITCHES); i++)
        flags |= before & SWITCHES[i].flag;
    for (const char *option; (option = strsep(&list, ","));) {
        for (size_t i = 0; i < LENGTH(SWITCHES); i++) {
            if (strcmp(option, SWITCHES[i].on) == 0)
                flags |= SWITCHES[i].flag;
            if (strcmp(option, SWITCHES[i].off) == 0)
                flags &= ~SWITCHES[i].flag;
        }
    }
    return flags;
}

/* With none of these flags, the kernel keeps those that the mount has. */
static unsigned long atime_flag(const struct mount_options *given)
{
    static const unsigned long FLAGS[] = {[ATIME_RELATIVE] = MS_RELATIME,
                                          [ATIME_NEVER] = MS_NOATIME,
                                          [ATIME_ALWAYS] = MS_STRICTATIME};
    return given->names_atime ? FLAGS[given->fs.atime] : 0;
}

static int change_kernel_side(const struct mount *mount, const char *list)
{
    struct mount_options given = {0};
    struct statvfs status;

    if (statvfs(mount->point, &status) < 0)
        return complain(EXIT_FAILED, "cannot read the options of %s: %m", mount->point);
    mount_options_parse(&given, list, NULL);
    unsigned long before = apply_switches(status.f_flag, NULL);
    unsigned long flags = apply_switches(before, given.session.kernel);

    if (flags == before && !given.names_atime)
        return EXIT_DONE;
    if (syscall(SYS_mount, NULL, mount->point, NULL, MS_REMOUNT | flags | atime_flag(&given),
                NULL) == 0)
        return EXIT_DONE;

    /* Access times are the daemon's affair, and their flag is only for show. */
    if (errno == EPERM && flags == before)
        return EXIT_DONE;
    if (errno == EBUSY)
        return complain(EXIT_FAILED,
                        "%s cannot be made read-only while files in it are open for writing, or "
                        "deleted but open; `fuser -vm` lists the programs that use it",
                        mount->point);
    return complain(EXIT_FAILED, "cannot remount %s: %s", mount->point,
                    errno == EPERM ? "only root may change these options" : strerror(errno));
}

static int show_warning(const json_t *result, const json_t *request)
{
    (void)request;
    const char *warning = json_word(result, "warning");
    return *warning ? complain(EXIT_DONE, "warning: %s", warning) : EXIT_DONE;
}

static int ask_daemon(const struct mount *mount, const char *list, bool dry_run)
{
    json_t *request = json_pack("{ss so sb}", "command", "remount", "options", json_bytes(list),
                                "dry_run", dry_run);
    int status = ask_mount(mount, request, &(struct question){.show = show_warning});

    json_decref(request);
    return status;
}

int remount(const char *mountpoint, const char *options, bool from_mount, bool fake)
{
    char list[MOUNT_OPTIONS_BYTES + 32];
    struct mount mount;

    if (!mount_at(mountpoint, &mount))
        return complain(EXIT_FAILED, "no pool is mounted at %s", mountpoint);
    snprintf(list, sizeof list, "%s%s", from_mount ? "rw,suid,dev,exec,async" : "", options);

    int status = ask_daemon(&mount, list, true);
    if (status || fake)
        return status;
    return change_kernel_side(&mount, list) ?: ask_daemon(&mount, list, false);
}

/* NULL if they differ in none. */
static const char *fixed_difference(struct fs *fs, const struct mount_options *now,
                                    const struct mount_options *next)
{
    const struct repairer_options *before = &now->fs.repair, *after = &next->fs.repair;

    if (strstr(next->session.kernel, "allow_") && !strstr(now->session.kernel, "allow_"))
        return "allow_other and allow_root";
    if (next->fs.pool.deadline &&
        next->fs.pool.deadline != roster_deadline(pool_roster(fs_pool(fs))))
        return "deadline";
    if (next->fs.pool.heartbeat != now->fs.pool.heartbeat)
        return "heartbeat";
    if (strcmp(next->session.snapdir, now->session.snapdir) != 0)
        return "snapdir";
    if (strcmp(next->on_event, now->on_event) != 0)
        return "on_event";
    if (after->rates.disk != before->rates.disk || after->rates.link != before->rates.link ||
        after->rates.rack != before->rates.rack)
        return "the rates of disks and links";
    return NULL;
}

int remount_consider(struct fs *fs, const struct mount_options *now, const char *list,
                     struct mount_options *out, struct error *error)
{
    *out = *now;
    *out->session.kernel = *out->given = '\0';
    int result = mount_options_parse(out, list, error);
    if (result < 0)
        return result;

    const char *fixed = fixed_difference(fs, now, out);
    if (fixed)
        return fail(error, -EINVAL,
                    "a remount cannot change %s: unmount the pool, and mount it again", fixed);
    if (!out->fs.pool.read_only && !roster_is_writable(pool_roster(fs_pool(fs))))
        return fail(error, -EROFS,
                    "the pool was mounted read-only, so its nodes are not held for writing: "
                    "unmount it, and mount it again");
    memcpy(out->session.kernel, now->session.kernel, sizeof out->session.kernel);
    return 0;
}

void remount_show_strictatime(const char *mountpoint)
{
    struct mount_attr change = {.attr_set = MOUNT_ATTR_STRICTATIME, .attr_clr = MOUNT_ATTR__ATIME};
    syscall(SYS_mount_setattr, AT_FDCWD, mountpoint, 0, &change, sizeof change);
}
