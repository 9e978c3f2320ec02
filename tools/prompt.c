#include "tools/prompt.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <termios.h>
#include <unistd.h>

#include "base/path.h"

#define AGENT "systemd-ask-password"

/* mount(8) gives its helpers no PATH. */
#define USUAL_PATH "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

static const int ENDING_SIGNALS[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT};
static atomic_int caught;

static void note_signal(int signal)
{
    caught = signal;
}

/* What was in force before the prompt took the signals, to clean up before they take effect. */
struct signal_state {
    struct sigaction actions[LENGTH(ENDING_SIGNALS)];
    sigset_t mask;
};

static void catch_signals(struct signal_state *before)
{
    sigset_t set;

    caught = 0;
    sigemptyset(&set);
    for (size_t i = 0; i < LENGTH(ENDING_SIGNALS); i++) {
        sigaction(ENDING_SIGNALS[i], &(struct sigaction){.sa_handler = note_signal},
                  &before->actions[i]);
        sigaddset(&set, ENDING_SIGNALS[i]);
    }
    pthread_sigmask(SIG_UNBLOCK, &set, &before->mask);
}

static void pass_signals_on(const struct signal_state *before)
{
    pthread_sigmask(SIG_SETMASK, &before->mask, NULL);
    for (size_t i = 0; i < LENGTH(ENDING_SIGNALS); i++)
        sigaction(ENDING_SIGNALS[i], &before->actions[i], NULL);
    if (caught)
        raise(caught);
}

/* To the end of the input, or of its first line. */
static int read_answer(int fd, bool one_line, struct key_text *answer)
{
    while (!caught) {
        /* Another thread may be the one that gets the signal. */
        if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 100) <= 0)
            continue;
        ssize_t count = key_text_read_some(answer, fd);
        if (count == 0 || (count > 0 && one_line && answer->bytes[answer->length - 1] == '\n'))
            return key_text_normalize(answer);
        if (count < 0 && count != -EINTR && count != -EAGAIN)
            return (int)count;
    }
    return -EINTR;
}

static int explain(int result, struct error *error)
{
    if (result == -EINTR)
        return fail(error, result, "interrupted; nothing was changed");
    if (result == -ENODATA)
        return fail(error, -ECANCELED, "the passphrase is empty; nothing was changed");
    if (result < 0)
        return fail(error, -ECANCELED, "the passphrase cannot be read: %s", strerror(-result));
    return 0;
}

int prompt_terminal(const char *question, struct key_text *answer, struct error *error)
{
    struct termios usual, silent;
    struct signal_state signals;

    if (tcgetattr(STDIN_FILENO, &usual) < 0)
        return -ENOKEY;
    silent = usual;
    silent.c_lflag = (usual.c_lflag & ~(ECHO | ECHONL)) | ICANON;
    silent.c_iflag |= ICRNL;

    catch_signals(&signals);
    int result = tcsetattr(STDIN_FILENO, TCSANOW, &silent) < 0 ? -errno : 0;
    if (result == 0) {
        fprintf(stderr, "%s ", question);
        result = read_answer(STDIN_FILENO, true, answer);

        /* Half a passphrase is not to reach the shell. */
        tcsetattr(STDIN_FILENO, result == -EINTR ? TCSAFLUSH : TCSANOW, &usual);
        fputc('\n', stderr);
    }
    pass_signals_on(&signals);
    return explain(result, error);
}

static bool find_agent(char program[PATH_MAX])
{
    const char *path = getenv("PATH");

    for (const char *at = path ? path : USUAL_PATH; *at; at += *at == ':') {
        int length = (int)strcspn(at, ":");
        snprintf(program, PATH_MAX, "%.*s/" AGENT, length, at);
        if (*at == '/' && access(program, X_OK) == 0)
            return true;
        at += length;
    }
    return false;
}

/* Where systemd is installed but does not run, its own program would wait for nobody. */
static bool can_answer(const char *program)
{
    return access("/run/systemd/system", F_OK) == 0 ||
           (!path_is_same(program, "/usr/bin/" AGENT) && !path_is_same(program, "/bin/" AGENT));
}

static int start_agent(char *const *arguments, int output, pid_t *child)
{
    posix_spawn_file_actions_t actions;

    posix_spawn_file_actions_init(&actions);
    int result = posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
    if (result == 0)
        result = posix_spawn(child, arguments[0], &actions, NULL, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    return -result;
}

/* -ENOKEY if it failed, as it does when nobody answers in time. */
static int hear_agent(pid_t child, int input, struct key_text *answer)
{
    int status = 0, result = read_answer(input, false, answer);

    if (result < 0 && result != -ENODATA)
        kill(child, SIGTERM);
    while (waitpid(child, &status, 0) < 0 && errno == EINTR)
        ;
    return status && result != -EINTR ? -ENOKEY : result;
}

int prompt_systemd(const char *question, const char *pool_uuid, struct key_text *answer,
                   struct error *error)
{
    char program[PATH_MAX], id[64];
    char *arguments[] = {program, "--icon=drive-harddisk", id, (char *)question, NULL};
    struct signal_state signals;
    int ends[2];
    pid_t child = 0;

    if (!find_agent(program) || !can_answer(program))
        return -ENOKEY;
    if (pipe2(ends, O_CLOEXEC) < 0)
        return explain(-errno, error);
    snprintf(id, sizeof id, "--id=mendfs:%s", pool_uuid);

    catch_signals(&signals);
    int result = start_agent(arguments, ends[1], &child);
    close(ends[1]);
    if (result == 0)
        result = hear_agent(child, ends[0], answer);
    close(ends[0]);
    pass_signals_on(&signals);
    return result == -ENOKEY ? result : explain(result, error);
}
