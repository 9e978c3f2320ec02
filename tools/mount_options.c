#include "tools/mount_options.h"

#include <fnmatch.h>
#include <stdio.h>
#include <unistd.h>

#include "base/text.h"
#include "fs/snapshot/name.h"
#include "tools/guess.h"
#include "tools/nodes.h"

/* These mean something to mount(8) or systemd, or ask for what is always so. */
static const char *const IGNORED[] = {
    "",          "defaults",   "auto",       "noauto",
    "_netdev",   "x-*",        "X-*",        "user",
    "user=*",    "users",      "nouser",     "owner",
    "noowner",   "group",      "nogroup",    "comment=*",
    "lazytime",  "nolazytime", "diratime",   "nodiratime",
    "iversion",  "noiversion", "silent",     "loud",
    "nomand",    "acl",        "user_xattr", "default_permissions",
    "user_id=*", "group_id=*", "seclabel",
};

static const char *const FOR_KERNEL[] = {
    "ro",          "rw",         "suid",      "nosuid",      "dev",          "nodev",
    "exec",        "noexec",     "sync",      "async",       "dirsync",      "noatime",
    "allow_other", "allow_root", "context=*", "fscontext=*", "defcontext=*", "rootcontext=*",
};

static bool is_among(const char *option, const char *const *patterns, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (fnmatch(patterns[i], option, 0) == 0)
            return true;
    return false;
}

bool is_mount_helper(void)
{
    return strcmp(program_invocation_short_name, "mount.mendfs") == 0 ||
           strcmp(program_invocation_short_name, "mount." MOUNT_TYPE) == 0;
}

void mount_options_init(struct mount_options *options)
{
    *options = (struct mount_options){.fs.repair.delay = DEFAULT_REPAIR_DELAY};
    text_copy(options->session.kernel, sizeof options->session.kernel,
              geteuid() == 0 ? "suid,dev" : "nosuid,nodev");
    text_copy(options->session.snapdir, sizeof options->session.snapdir, DEFAULT_SNAPDIR);
}

static int take_program(struct mount_options *options, const char *path, struct error *error)
{
    struct stat status;

    if (!realpath(path, options->on_event) || stat(options->on_event, &status) < 0 ||
        access(options->on_event, X_OK) < 0)
        return fail(error, -EINVAL, "on_event: cannot run %s: %m", path);
    return S_ISREG(status.st_mode) ? 0 : fail(error, -EINVAL, "on_event: %s is no program", path);
}

static int take_deadline(uint64_t *deadline, const char *text, struct error *error)
{
    int result = parse_duration(text, deadline, error);

    if (result == 0 && (*deadline < 100 * MILLISECOND || *deadline > 3600 * SECOND))
        return fail(error, -EINVAL, "the deadline must be between 100ms and 1h");
    return result;
}

static int take_snapdir(struct session_options *options, const char *name, struct error *error)
{
    static const char *const DISABLING[] = {"none", "off", "disabled"};

    if (snapshot_name_check(name, NULL) < 0)
        return fail(error, -EINVAL, "snapdir takes 'none', or a directory's name without a slash");
    text_copy(options->snapdir, sizeof options->snapdir,
              is_among(name, DISABLING, LENGTH(DISABLING)) ? "" : name);
    return 0;
}

int mount_options_set_key_file(struct mount_options *options, const char *path, struct error *error)
{
    if (!*path || strlen(path) >= sizeof options->key_file)
        return fail(error, -EINVAL, "keyfile needs the path of a file");
    text_copy(options->key_file, sizeof options->key_file, path);
    return 0;
}

/* These three return 1 if the option is none of theirs. */
static int take_setting(struct mount_options *options, const char *name, const char *value,
                        struct error *error)
{
    if (strcmp(name, "repair_delay") == 0)
        return parse_duration(value, &options->fs.repair.delay, error);
    if (strcmp(name, "repair_rate") == 0)
        return parse_size(value, &options->fs.repair.rate, error);
    if (strcmp(name, "link_rate") == 0)
        return parse_size(value, &options->fs.repair.rates.link, error);
    if (strcmp(name, "rack_rate") == 0)
        return parse_size(value, &options->fs.repair.rates.rack, error);
    if (strcmp(name, "disk_rate") == 0)
        return parse_size(value, &options->fs.repair.rates.disk, error);
    if (strcmp(name, "deadline") == 0)
        return take_deadline(&options->fs.pool.deadline, value, error);
    if (strcmp(name, "device_wait") == 0)
        return parse_duration(value, &options->device_wait, error);
    if (strcmp(name, "snapdir") == 0)
        return take_snapdir(&options->session, value, error);
    if (strcmp(name, "keyfile") == 0)
        return mount_options_set_key_file(options, value, error);
    if (strcmp(name, "on_event") == 0)
        return take_program(options, value, error);
    return 1;
}

static int take_switch(struct fs_options *options, const char *name)
{
    if (strcmp(name, "ro") == 0 || strcmp(name, "rw") == 0)
        options->pool.read_only = name[1] == 'o';
    else if (strcmp(name, "degraded") == 0)
        options->pool.degraded = true;
    else if (strcmp(name, "heartbeat") == 0)
        options->pool.heartbeat = true;
    else if (strcmp(name, "salvage") == 0)
        options->pool.salvage = options->pool.unbar = true;
    else
        return 1;
    return 0;
}

static int take_atime(struct mount_options *options, const char *name)
{
    if (strcmp(name, "noatime") == 0)
        options->fs.atime = ATIME_NEVER;
    else if (strcmp(name, "relatime") == 0 || strcmp(name, "atime") == 0 ||
             strcmp(name, "nostrictatime") == 0)
        options->fs.atime = ATIME_RELATIVE;
    else if (strcmp(name, "strictatime") == 0 || strcmp(name, "norelatime") == 0)
        options->fs.atime = ATIME_ALWAYS;
    else
        return 1;
    options->names_atime = true;
    return 0;
}

static void note_durability(struct session_options *options, const char *name)
{
    if (strcmp(name, "sync") == 0 || strcmp(name, "async") == 0)
        options->sync = name[0] == 's';
    options->dirsync |= strcmp(name, "dirsync") == 0;
}

static int take(struct mount_options *options, char *option, struct error *error)
{
    bool for_kernel = is_among(option, FOR_KERNEL, LENGTH(FOR_KERNEL));
    size_t used = strlen(options->session.kernel), room = sizeof options->session.kernel - used;

    if (strcmp(option, "nofail") == 0) {
        options->nofail = true;
        return 0;
    }
    if (strcmp(option, "remount") == 0) {
        options->remount = true;
        return 0;
    }
    if (strcmp(option, "discard") == 0 || strcmp(option, "nodiscard") == 0) {
        options->discard = option[0] == 'd';
        return 0;
    }
    if (strcmp(option, "encrypted") == 0) {
        options->encrypted = true;
        return 0;
    }
    if (for_kernel && (size_t)snprintf(options->session.kernel + used, room, ",%s", option) >= room)
        return fail(error, -EINVAL, "there are too many mount options");
    note_durability(&options->session, option);
    if (take_switch(&options->fs, option) == 0 || take_atime(options, option) == 0 || for_kernel ||
        is_among(option, IGNORED, LENGTH(IGNORED)))
        return 0;

    char *equals = strchr(option, '=');
    if (equals)
        *equals = '\0';
    return take_setting(options, unquote(option), equals ? unquote(equals + 1) : "", error);
}

/* Like strsep() at commas, apart from those in double quotes. */
static char *next_option(char **rest)
{
    char *option = *rest, *end = option;

    for (bool quoted = false; *end && (quoted || *end != ','); end++)
        quoted ^= *end == '"';
    *rest = *end ? end + 1 : NULL;
    *end = '\0';
    return unquote(option);
}

int mount_options_parse(struct mount_options *options, const char *list, struct error *error)
{
    size_t used = strlen(options->given), room = sizeof options->given - used;
    if ((size_t)snprintf(options->given + used, room, ",%s", list) >= room)
        return fail(error, -EINVAL, "there are too many mount options");

    char *copy = strdup(list);
    int result = copy ? 0 : fail(error, -ENOMEM, "out of memory");

    for (char *rest = copy; result >= 0 && rest;) {
        char *option = next_option(&rest);
        result = take(options, option, error);
        if (result > 0 && !*options->unknown)
            text_copy(options->unknown, sizeof options->unknown, *option ? option : "=");
    }
    free(copy);
    return MIN(result, 0);
}

static int refuse_unknown(const char *option, struct error *error)
{
    static const char *const COMMON[] = {
        "allow_other", "allow_root",   "deadline",    "defaults",  "degraded",  "device_wait",
        "discard",     "disk_rate",    "encrypted",   "heartbeat", "keyfile",   "link_rate",
        "noatime",     "noauto",       "nofail",      "on_event",  "rack_rate", "relatime",
        "remount",     "repair_delay", "repair_rate", "salvage",   "snapdir",   "strictatime",
    };
    struct guess guess = {.typed = option};

    for (size_t i = 0; i < LENGTH(COMMON); i++)
        guess_consider(&guess, COMMON[i]);
    return fail(error, -EINVAL, "unknown mount option '%s'%s", option, guess_text(&guess, "").text);
}

int mount_options_finish(struct mount_options *options, bool sloppy, struct error *error)
{
    if (*options->unknown && !sloppy)
        return refuse_unknown(options->unknown, error);
    if (options->fs.pool.salvage && !options->fs.pool.read_only)
        return fail(error, -EINVAL, "salvage is for reading only: use -o ro,salvage");
    return 0;
}
