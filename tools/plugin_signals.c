#include "tools/plugin_signals.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/array.h"

typedef ARRAY(char *) word_list;

static const char *socket_path;
static char *program;
static word_list arguments, environment;

static void remove_socket(void)
{
    if (socket_path)
        unlink(socket_path);
}

/* Passes over the libraries' destructors, one of which hangs under AddressSanitizer. */
static void leave(int status, void *unused)
{
    (void)unused;
    remove_socket();
    fflush(NULL);
    _exit(status);
}

void remove_socket_at_exit(void)
{
    socket_path = getenv(SOCKET_VARIABLE);
    on_exit(leave, NULL);
}

/* nbdkit would wait for every client to leave, and peers never do. Nothing here needs saving. */
static void stop(int number)
{
    (void)number;
    remove_socket();
    _exit(EXIT_SUCCESS);
}

/*
 * nbdkit 1.32 aborts if a client without TLS goes away while two replies are on their way to it.
 * A mount that crashes must not take its hosts with it, so the server starts again, on its socket.
 */
static void start_again(int number)
{
    static const char NOTE[] = "mendfs: nbdkit has aborted, and is being started again\n";

    (void)number;
    if (write(STDERR_FILENO, NOTE, sizeof NOTE - 1) != 0 && fcntl(LISTENER_FD, F_SETFD, 0) == 0)
        execve(program, arguments.items, environment.items);
}

/* As the process was started with them. */
static bool read_words(const char *path, word_list *words)
{
    FILE *file = fopen(path, "re");
    bool whole = file;

    for (char *word = NULL; whole; word = NULL) {
        if (getdelim(&word, &(size_t){0}, '\0', file) < 0) {
            free(word);
            break;
        }
        whole = array_push(words, word) == 0;
    }
    if (file)
        fclose(file);
    return whole && array_push(words, NULL) == 0;
}

void take_over_signals(void)
{
    signal(SIGTERM, stop);
    signal(SIGINT, stop);
    signal(SIGHUP, stop);
    signal(SIGQUIT, stop);

    program = realpath("/proc/self/exe", NULL);
    if (program && read_words("/proc/self/cmdline", &arguments) &&
        read_words("/proc/self/environ", &environment))
        sigaction(SIGABRT, &(struct sigaction){.sa_handler = start_again, .sa_flags = SA_NODEFER},
                  NULL);

    /* A thread that had them blocked may have started this run. */
    sigset_t none;
    sigemptyset(&none);
    pthread_sigmask(SIG_SETMASK, &none, NULL);
}
