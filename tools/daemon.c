#include "tools/daemon.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "backend/node/trim.h"
#include "backend/pool/redundancy.h"
#include "base/path.h"
#include "base/text.h"
#include "fs/control/server.h"
#include "fs/fuse/caller.h"
#include "fs/fuse/session.h"
#include "tools/commands.h"
#include "tools/events.h"
#include "tools/key_source.h"
#include "tools/mounts.h"
#include "tools/output.h"
#include "tools/privileges.h"
#include "tools/remount.h"

#define READY_PIPE 3

struct daemon {
    const struct daemon_plan *plan;
    struct events *events;
    struct fs *fs;
    struct session *session;
    struct server *server;
    struct lineup lineup;

    atomic_bool remounting;
    struct mount_options options; /* as of the last remount */
};

static int check_interruption(struct error *error)
{
    return session_is_signalled() ? fail(error, -EINTR, "interrupted; nothing was mounted") : 0;
}

static int check_busy(const uint8_t uuid[UUID_BYTES], struct error *error)
{
    int result = check_interruption(error);
    return result < 0 ? result : mounts_check_busy(uuid, error);
}

static struct session *session_of(void *daemon)
{
    return ((struct daemon *)daemon)->session;
}

static int collect(void *daemon)
{
    return session_collect(session_of(daemon));
}

static int take_page_error(void *daemon)
{
    return session_take_page_error(session_of(daemon));
}

static bool is_mounted(void *daemon)
{
    return session_is_mounted(session_of(daemon));
}

static void note_snapshots(void *daemon, const struct snapshot *snapshots, size_t count,
                           bool deleted)
{
    session_note_snapshots(session_of(daemon), snapshots, count, deleted);
}

static int roll_back(void *daemon, uint32_t number, bool force)
{
    return session_roll_back(session_of(daemon), number, force);
}

static int adopt_options(struct daemon *daemon, const struct mount_options *options,
                         struct error *error)
{
    bool read_only = options->fs.pool.read_only;

    daemon->options = *options;
    fs_set_atime(daemon->fs, read_only ? ATIME_NEVER : options->fs.atime);
    session_set_durability(daemon->session, &options->session);
    trim_set_automatic(pool_roster(fs_pool(daemon->fs)), options->discard);
    repairer_set_pace(fs_repairer(daemon->fs), &options->fs.repair);

    int result = read_only ? session_collect(daemon->session) ?: fs_sync(daemon->fs, false) : 0;
    if (result < 0)
        return fail(error, result,
                    "it is read-only now, but its latest changes could not be committed: %s",
                    strerror(-result));
    if (options->fs.atime == ATIME_ALWAYS && daemon->plan->options.fs.atime != ATIME_ALWAYS)
        fail(error, 0,
             "reads from the kernel's cache are recorded only by a mount that begins with "
             "strictatime");
    return 0;
}

static int change_options(void *context, const char *list, bool dry_run, struct error *error)
{
    struct daemon *daemon = context;
    struct mount_options next;

    if (atomic_exchange(&daemon->remounting, true))
        return fail(error, -EBUSY, "another remount is under way");
    int result = remount_consider(daemon->fs, &daemon->options, list, &next, error);
    if (result == 0 && !dry_run)
        result = adopt_options(daemon, &next, error);
    daemon->remounting = false;
    return result;
}

static int mount_filesystem(struct daemon *daemon, struct error *error)
{
    const struct daemon_plan *plan = daemon->plan;
    const struct label *label = roster_pool_label(pool_roster(fs_pool(daemon->fs)));
    char source[POOL_MAX_NAME + 16];
    struct inode root;
    struct mount mount;

    if (fs_getattr(daemon->fs, ROOT_INODE, &root) < 0 || !S_ISDIR(root.mode))
        return fail(error, -EUCLEAN, "the root directory cannot be read; run `mendfs fsck`");
    snprintf(source, sizeof source, "mendfs:%.*s", *label->name ? POOL_MAX_NAME : 8,
             *label->name ? label->name : uuid_text(label->pool).text);
    int result = session_mount(daemon->fs, plan->mountpoint, source, &plan->options.session,
                               &daemon->session, error);
    if (result < 0)
        return result;
    if (!mount_at(plan->mountpoint, &mount))
        return fail(error, -ENOENT, "the mount does not show in /proc/self/mountinfo");

    if (plan->options.fs.atime == ATIME_ALWAYS)
        remount_show_strictatime(plan->mountpoint);
    session_set_device(daemon->session, mount.device);
    struct kernel_side kernel = {.device = mount.device,
                                 .collect = collect,
                                 .take_page_error = take_page_error,
                                 .is_mounted = is_mounted,
                                 .snapdir = plan->options.session.snapdir,
                                 .note_snapshots = note_snapshots,
                                 .roll_back = roll_back,
                                 .remount = change_options,
                                 .context = daemon};
    result = server_start(&(struct admin){.fs = daemon->fs, .mountpoint = plan->mountpoint},
                          &kernel, &daemon->server);
    return result < 0 ? fail(error, result, "cannot open the control socket: %s", strerror(-result))
                      : 0;
}

/* The empty directory of a disk that is out has no label to tell it from a mount point. */
static int check_no_node_is_covered(struct daemon *daemon, struct error *error)
{
    struct roster *roster = pool_roster(fs_pool(daemon->fs));

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        if (member.role == ROLE_ACTIVE && !node_is_online(roster, i) && *member.path == '/' &&
            path_is_same(member.path, daemon->plan->mountpoint))
            return fail(error, -EINVAL,
                        "%s is the place of node %u, not a mount point. Name the mount point "
                        "after the nodes",
                        member.path, member.id);
    }
    return 0;
}

/* Events come later, when the daemon may have left the terminal. */
static void warn_of_absences(struct daemon *daemon)
{
    struct pool *pool = fs_pool(daemon->fs);
    struct node_set absent = roster_absent(pool_roster(pool));
    size_t count = bitset_count(absent.bits, MAX_NODES);
    struct error names = {0};
    if (!count)
        return;

    struct redundancy redundancy = pool_redundancy(pool, clock_now() + SECOND / 2);
    roster_name_nodes(pool_roster(pool), &absent, &names);
    complain(0, "warning: the pool is mounted %swithout node%s %s, and can lose %d more",
             redundancy.complete ? "" : "degraded, ", count == 1 ? "" : "s", names.text,
             MAX(redundancy.tolerates, 0));
    unlisted_advise_mounted(&daemon->lineup, &daemon->plan->line);
}

static int start(struct daemon *daemon, struct error *error)
{
    const struct daemon_plan *plan = daemon->plan;
    struct fs_options options = plan->options.fs;

    if (!(daemon->events = events_new(plan->mountpoint, plan->options.on_event)))
        return fail(error, -ENOMEM, "out of memory");
    options.pool.listener = events_listener(daemon->events);
    options.pool.check_busy = check_busy;
    options.pool.unlocker = key_source();
    options.pool.lineup = &daemon->lineup;

    int result = fs_open(plan->nodes, plan->count, &options, &daemon->fs, error);
    key_source_forget();
    if (result == 0)
        result = check_no_node_is_covered(daemon, error);
    if (result == 0)
        trim_set_automatic(pool_roster(fs_pool(daemon->fs)), plan->options.discard);
    if (result == 0 && (result = fs_start(daemon->fs)) < 0)
        fail(error, result, "cannot start a thread: %s", strerror(-result));
    if (result == 0 && (result = check_interruption(error)) == 0)
        result = mount_filesystem(daemon, error);
    if (result == 0 && (result = events_start(daemon->events, daemon->fs)) < 0)
        fail(error, result, "cannot start a thread: %s", strerror(-result));
    return result;
}

static int stop(struct daemon *daemon)
{
    struct error error;

    session_unmount(daemon->session);
    server_stop(daemon->server);
    events_stop(daemon->events);
    int result = daemon->fs ? fs_close(daemon->fs) : 0;
    if (result < 0) {
        fail(&error, result,
             "%s is unmounted, but its latest changes could not be committed: %s. Everything up "
             "to the last commit is safe",
             daemon->plan->mountpoint, strerror(-result));
        events_log(LOG_ERR, error.text);
    }
    session_free(daemon->session);
    server_free(daemon->server, result < 0 ? error.text : NULL);
    events_free(daemon->events);
    free(daemon->lineup.nodes.items);
    return result;
}

/*
 * Lets go of the terminal and the working directory, and then lets the parent return. False if that
 * has gone. Until now the daemon had to stay in its caller's process group: an automounter holds up
 * everybody else who touches the mount point, and Ctrl-C is to reach it.
 */
static bool detach(void)
{
    int null = open("/dev/null", O_RDWR);

    setsid();
    prctl(PR_SET_PDEATHSIG, 0);
    for (int fd = STDIN_FILENO; null >= 0 && fd <= STDERR_FILENO; fd++)
        dup2(null, fd);
    if (null > STDERR_FILENO)
        close(null);
    if (chdir("/") < 0)
        syslog(LOG_WARNING, "cannot leave the working directory: %m");

    bool heard = write(READY_PIPE, "", 1) == 1;
    close(READY_PIPE);
    return heard;
}

int daemon_run(const struct daemon_plan *plan)
{
    struct daemon daemon = {.plan = plan, .options = plan->options};
    struct error error;

    session_block_signals();
    privileges_take();
    int result = start(&daemon, &error);
    if (result < 0)
        complain(EXIT_FAILED, "%s", error.text);
    if (result == -ENXIO)
        unlisted_advise_refused(&daemon.lineup);
    if (result == 0)
        warn_of_absences(&daemon);
    if (result == 0 && !plan->foreground && !detach())
        result = -EINTR;
    if (result == 0 && (result = session_run(daemon.session, &error)) < 0)
        events_log(LOG_ERR, error.text);
    return stop(&daemon) < 0 || result < 0 ? EXIT_FAILED : EXIT_DONE;
}

/* A descriptor that the caller left open would stay so for as long as the pool is mounted. */
static void keep_only(int ready)
{
    if (ready != READY_PIPE)
        dup3(ready, READY_PIPE, O_CLOEXEC);
    closefrom(READY_PIPE + 1);
}

static void end_with(pid_t parent)
{
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (getppid() != parent)
        raise(SIGTERM);
}

/* A shell may well start the helper in the background and leave, but mount(8) never does. */
void daemon_follow_mount(void)
{
    pid_t parent = getppid();

    if (caller_is_named(parent, "mount"))
        end_with(parent);
}

int daemon_fork(void)
{
    pid_t parent = getpid();
    int ends[2];
    char byte;

    pid_t child = pipe2(ends, O_CLOEXEC) < 0 ? -1 : fork();
    if (child < 0)
        return complain(EXIT_FAILED, "cannot start the daemon: %m");
    if (child == 0) {
        end_with(parent);
        keep_only(ends[1]);
        return -1;
    }

    close(ends[1]);
    if (read(ends[0], &byte, 1) == 1)
        return EXIT_DONE;
    int status = 0;
    waitpid(child, &status, 0);
    return WIFSIGNALED(status)
               ? complain(EXIT_FAILED, "the daemon died: %s", strsignal(WTERMSIG(status)))
               : WEXITSTATUS(status);
}
