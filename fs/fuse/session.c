#include "fs/fuse/session.h"

#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fs/fuse/loop.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/tuning.h"

struct session {
    struct fuse_session *fuse;
    struct served served;
    const char *mountpoint;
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

int session_mount(struct fs *fs, const char *mountpoint, const char *source, const char *options,
                  struct session **out, struct error *error)
{
    struct session *session = calloc(1, sizeof *session);
    if (!session || !(session->fuse = open_fuse(&session->served, source, options))) {
        free(session);
        return fail(error, -EINVAL, "libfuse does not take the options '%s'", options);
    }
    if (fuse_session_mount(session->fuse, mountpoint) != 0) {
        session_free(session);
        return fail(error, -EPERM,
                    "cannot mount on %s. That takes /dev/fuse, and either root, or fusermount3 and "
                    "the right to write to the mount point",
                    mountpoint);
    }
    tune_session(session->fuse);
    session->served = (struct served){fs, trail_start(session->fuse), {session->fuse, 0}};
    session->mountpoint = mountpoint;
    *out = session;
    return 0;
}

int session_run(struct session *session)
{
    sigset_t set = ending_signals();
    struct loop *loop;

    int signals = signalfd(-1, &set, SFD_CLOEXEC);
    if (signals < 0)
        return -errno;

    int result = loop_start(session->fuse, &loop);
    if (result == 0) {
        struct pollfd watched[] = {{.fd = signals, .events = POLLIN},
                                   {.fd = loop_end_signal(loop), .events = POLLIN}};
        while (poll(watched, LENGTH(watched), -1) < 0 && errno == EINTR)
            ;
        if (!watched[1].revents)
            mapped_collect_all(session->mountpoint);
        mapped_stop(&session->served.mapped);
        trail_stop(session->served.trail);
        loop_stop(loop);
    }
    close(signals);
    return result;
}

void session_free(struct session *session)
{
    if (!session)
        return;
    trail_stop(session->served.trail);
    trail_free(session->served.trail);
    if (session->mountpoint)
        fuse_session_unmount(session->fuse);
    fuse_session_destroy(session->fuse);
    free(session);
}

void session_widen_readahead(dev_t device)
{
    char path[64];

    snprintf(path, sizeof path, "/sys/class/bdi/%u:%u/read_ahead_kb", major(device), minor(device));
    FILE *setting = fopen(path, "we");
    if (setting) {
        fputs("1024\n", setting);
        fclose(setting);
    }
}
