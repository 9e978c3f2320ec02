#include "fs/fuse/session.h"

#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "backend/pool/stall.h"
#include "fs/fuse/loop.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/sync_hook.h"
#include "fs/fuse/tuning.h"

/* How much longer than the pool waits for a node, sync(2) waits for the pool. */
#define SYNC_PATIENCE (10 * SECOND)

struct session {
    struct fuse_session *fuse;
    struct served served;
    struct sync_hook *sync_hook;
    int device; /* open until it has ended */
    atomic_bool ended;
};

static sigset_t ending_signals(void)
{
    sigset_t set;

    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigaddset(&set, SIGINT);
    sigaddset(&set, SIGHUP);
    return set;
}

void session_block_signals(void)
{
    sigset_t set = ending_signals();
    pthread_sigmask(SIG_BLOCK, &set, NULL);
}

bool session_is_signalled(void)
{
    sigset_t ending = ending_signals(), pending;

    sigpending(&pending);
    sigandset(&pending, &pending, &ending);
    return !sigisemptyset(&pending);
}

static struct fuse_session *open_fuse(struct served *served, const char *source,
                                      const char *options)
{
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    struct fuse_session *fuse = NULL;
    char *all = NULL, name[PATH_MAX];

    snprintf(name, sizeof name, "fsname=%s", source);
    if (fuse_opt_add_opt(&all, "subtype=mendfs,default_permissions") == 0 &&
        fuse_opt_add_opt_escaped(&all, name) == 0 &&
        (!*options || fuse_opt_add_opt(&all, options) == 0) &&
        fuse_opt_add_arg(&arguments, "mendfs") == 0 && fuse_opt_add_arg(&arguments, "-o") == 0 &&
        fuse_opt_add_arg(&arguments, all) == 0)
        fuse = fuse_session_new(&arguments, &OPERATIONS, sizeof OPERATIONS, served);
    fuse_opt_free_args(&arguments);
    free(all);
    return fuse;
}

static int prepare(struct session *session, struct fs *fs, const char *mountpoint,
                   const struct session_options *options)
{
    session->served = (struct served){.fs = fs,
                                      .direct = direct_start(session->fuse),
                                      .trail = trail_start(session->fuse),
                                      .inside = {session->fuse, mountpoint, 0},
                                      .snapdir = {.fs = fs, .name = options->snapdir},
                                      .mapped = {.session = session->fuse},
                                      .writeback = {.fs = fs,
                                                    .inside = &session->served.inside,
                                                    .lock = LOCK_INITIALIZER(LOCK_WRITEBACK)}};
    session_set_durability(session, options);
    session->served.answers_opens = fs_atime(fs) == ATIME_ALWAYS;
    snapdir_touch(&session->served.snapdir);
    session->served.refresh = refresh_new(&session->served.snapdir, &session->served.inside);
    return session->served.direct && session->served.refresh ? 0 : -ENOMEM;
}

int session_mount(struct fs *fs, const char *mountpoint, const char *source,
                  const struct session_options *options, struct session **out, struct error *error)
{
    struct session *session = calloc(1, sizeof *session);
    if (!session || !(session->fuse = open_fuse(&session->served, source, options->kernel))) {
        free(session);
        return fail(error, -EINVAL, "libfuse does not take the options '%s'", options->kernel);
    }
    if (prepare(session, fs, mountpoint, options) < 0) {
        session_free(session);
        return fail(error, -ENOMEM, "out of memory or threads");
    }
    if (fuse_session_mount(session->fuse, mountpoint) != 0) {
        session_free(session);
        return fail(error, -EPERM,
                    "cannot mount on %s. That takes /dev/fuse, and either root, or fusermount3 and "
                    "the right to write to the mount point",
                    mountpoint);
    }
    tune_session(session->fuse);
    session->device = fuse_session_fd(session->fuse);
    *out = session;
    return 0;
}

/* Lets the kernel read further ahead on this mount, if the caller may set that. */
static void widen_readahead(dev_t device)
{
    char path[64];

    snprintf(path, sizeof path, "/sys/class/bdi/%u:%u/read_ahead_kb", major(device), minor(device));
    FILE *setting = fopen(path, "we");
    if (setting) {
        fputs("1024\n", setting);
        fclose(setting);
    }
}

void session_set_device(struct session *session, dev_t device)
{
    session->served.inside.device = device;
    widen_readahead(device);
}

int session_collect(struct session *session)
{
    return writeback_collect(&session->served.writeback);
}

int session_take_page_error(struct session *session)
{
    return writeback_take_error(&session->served.writeback);
}

bool session_is_mounted(struct session *session)
{
    return device_is_connected(session->device) && !session->ended;
}

void session_set_durability(struct session *session, const struct session_options *options)
{
    session->served.durability.sync = options->sync;
    session->served.durability.dirsync = options->dirsync;
}

void session_note_snapshots(struct session *session, const struct snapshot *snapshots, size_t count,
                            bool deleted)
{
    refresh_snapshots(session->served.refresh, snapshots, count, deleted);
}

int session_roll_back(struct session *session, uint32_t number, bool force)
{
    return refresh_rollback(session->served.refresh, number, force);
}

static void commit_for_sync(void *argument)
{
    struct session *session = argument;

    writeback_collect(&session->served.writeback);
    fs_sync(session->served.fs, false);
}

/* Returns what became of the last mapped pages. */
static int serve(struct session *session, struct loop *loop, int signals)
{
    struct served *served = &session->served;
    struct pollfd watched[] = {{.fd = signals, .events = POLLIN},
                               {.fd = loop_end_signal(loop), .events = POLLIN}};

    writeback_set_loop(&served->writeback, loop);

    /* Only while a signal would be heard does a stall have a way out. */
    pool_allow_stalls(fs_pool(served->fs));
    while (poll(watched, LENGTH(watched), -1) < 0 && errno == EINTR)
        ;
    pool_forbid_stalls(fs_pool(served->fs));

    writeback_take_error(&served->writeback); /* earlier ones were for msync() to report */
    int result = session_collect(session);

    /* All of these may be waiting for a worker. */
    refresh_stop(served->refresh);
    writeback_set_loop(&served->writeback, NULL);
    mapped_stop(&served->mapped);
    trail_stop(served->trail);
    direct_stop(served->direct);
    loop_stop(loop);
    return result;
}

int session_run(struct session *session, struct error *error)
{
    const struct roster *roster = pool_roster(fs_pool(session->served.fs));
    sigset_t set = ending_signals();
    struct loop *loop;

    int signals = signalfd(-1, &set, SFD_CLOEXEC);
    if (signals < 0)
        return fail(error, -errno, "cannot wait for signals: %m");
    if (roster_is_writable(roster))
        session->sync_hook =
            sync_hook_start(commit_for_sync, session, roster_deadline(roster) + SYNC_PATIENCE);

    int result = loop_start(session->fuse, &loop);
    if (result < 0)
        fail(error, result, "cannot start a thread: %s", strerror(-result));
    else if ((result = serve(session, loop, signals)) < 0)
        fail(error, result, "some mapped pages could not be written: %s", strerror(-result));
    sync_hook_stop(session->sync_hook);
    close(signals);
    return result;
}

void session_unmount(struct session *session)
{
    if (!session)
        return;
    session->ended = true;
    fuse_session_unmount(session->fuse);
}

void session_free(struct session *session)
{
    if (!session)
        return;
    sync_hook_free(session->sync_hook);
    trail_stop(session->served.trail);
    trail_free(session->served.trail);
    refresh_free(session->served.refresh);
    direct_free(session->served.direct);
    fuse_session_destroy(session->fuse);
    free(session);
}
