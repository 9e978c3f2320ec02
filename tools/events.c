#include "tools/events.h"

#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "base/lock.h"
#include "base/text.h"
#include "fs/control/json.h"
#include "fs/control/status.h"
#include "tools/output.h"
#include "tools/privileges.h"

#define QUEUE_LENGTH 64
#define PROGRAM_PATIENCE (60 * SECOND)

/* Deleting a damaged file, say, changes the state without any event. */
#define UNHEALTHY_RECHECK (30 * SECOND)

struct notice {
    char name[32], text[1024];
    int node;
};

struct events {
    const char *mountpoint, *program;
    struct fs *fs;
    struct service service;

    struct lock lock;
    struct notice queue[QUEUE_LENGTH];
    uint64_t posted, taken;

    /* The service's own. */
    char state[16];
    uint64_t signs, checked;
};

void events_log(int priority, const char *text)
{
    char *safe = text_escape(text, ESCAPE_CONTROLS);

    syslog(priority, "%s", safe ? safe : "out of memory");
    free(safe);
    if (priority != LOG_INFO)
        complain(0, "%s%s", priority == LOG_WARNING ? "warning: " : "", text);
}

/* May be called under any of the pool's locks. When the queue is full, the oldest notice goes. */
static void hear(void *context, const struct event *event)
{
    struct events *events = context;
    char line[PATH_MAX + sizeof events->queue->text];

    snprintf(line, sizeof line, "%s: %s", events->mountpoint, event->text);
    events_log(event->alarming ? LOG_WARNING : LOG_INFO, line);

    lock_take(&events->lock);
    struct notice *notice = &events->queue[events->posted++ % QUEUE_LENGTH];
    events->taken = MAX(events->taken, excess(events->posted, QUEUE_LENGTH));
    text_copy(notice->name, sizeof notice->name, event->name);
    text_copy(notice->text, sizeof notice->text, event->text);
    notice->node = event->node;
    lock_release(&events->lock);
    service_wake(&events->service);
}

struct events *events_new(const char *mountpoint, const char *program)
{
    struct events *events = calloc(1, sizeof *events);
    if (events) {
        events->mountpoint = mountpoint;
        events->program = program;
        events->signs = UINT64_MAX;
        strcpy(events->state, "healthy");
        lock_init(&events->lock, LOCK_EVENTS);
        openlog("mendfs", LOG_PID, LOG_DAEMON);
    }
    return events;
}

struct listener events_listener(struct events *events)
{
    return (struct listener){hear, events};
}

static void await_program(struct events *events, pid_t child)
{
    uint64_t deadline = clock_now() + PROGRAM_PATIENCE;
    int status = 0;

    while (waitpid(child, &status, WNOHANG) == 0) {
        if (events->service.stopping && deadline == NEVER)
            return;
        if (events->service.stopping)
            deadline = MIN(deadline, clock_now() + SECOND);
        if (clock_now() > deadline) {
            kill(child, SIGKILL);
            deadline = NEVER;
        }
        clock_sleep(10 * MILLISECOND);
    }
    if (status)
        events_log(LOG_WARNING, "the on_event program failed");
}

static int spawn(pid_t *child, char *const *arguments, char *const *environment)
{
    posix_spawnattr_t attributes;
    sigset_t none, all;

    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    privileges_before_spawn();
    int result = posix_spawn(child, arguments[0], NULL, &attributes, arguments, environment);
    if (result == 0)
        privileges_after_spawn(*child);
    posix_spawnattr_destroy(&attributes);
    return -result;
}

static void run_program(struct events *events, const struct notice *notice)
{
    char node[16] = "", variables[6][PATH_MAX + 32], *environment[LENGTH(variables) + 2] = {0};
    char *text = text_escape(notice->text, ESCAPE_CONTROLS);
    struct short_text pool = uuid_text(roster_pool_label(pool_roster(fs_pool(events->fs)))->pool);
    const char *const pairs[LENGTH(variables)][2] = {
        {"EVENT", notice->name}, {"STATE", events->state},           {"MESSAGE", text ? text : ""},
        {"NODE", node},          {"MOUNTPOINT", events->mountpoint}, {"POOL", pool.text},
    };
    char *arguments[] = {(char *)events->program, (char *)notice->name, events->state,
                         (char *)events->mountpoint, NULL};
    pid_t child;

    if (notice->node >= 0)
        snprintf(node, sizeof node, "%d", notice->node);
    for (size_t i = 0; i < LENGTH(variables); i++)
        snprintf(environment[i] = variables[i], sizeof variables[i], "MENDFS_%s=%s", pairs[i][0],
                 pairs[i][1]);
    environment[LENGTH(variables)] =
        "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

    if (spawn(&child, arguments, environment) == 0)
        await_program(events, child);
    else
        events_log(LOG_WARNING, "the on_event program cannot be run");
    free(text);
}

/* A number that is cheap to get, and changes whenever the state is likely to. */
static uint64_t read_signs(struct events *events)
{
    lock_take(&events->lock);
    uint64_t posted = events->posted;
    lock_release(&events->lock);
    return (posted + roster_version(pool_roster(fs_pool(events->fs)))) << 1 |
           repairer_status(fs_repairer(events->fs)).active;
}

static void watch_state(struct events *events)
{
    bool healthy = strcmp(events->state, "healthy") == 0;
    uint64_t signs = read_signs(events);
    if (signs == events->signs && (healthy || clock_now() < events->checked + UNHEALTHY_RECHECK))
        return;

    events->signs = signs;
    events->checked = clock_now();
    json_t *status = status_describe(events->fs, clock_now() + SECOND);
    const char *state = json_word(status, "state");
    if (*state && strcmp(state, events->state) != 0) {
        char text[96];
        text_copy(events->state, sizeof events->state, state);
        snprintf(text, sizeof text, "the pool is %s, and can lose %ju more of its nodes", state,
                 (uintmax_t)json_count(status, "tolerates"));
        hear(events, &(struct event){"state", strcmp(state, "healthy") != 0, -1, text});
    }
    json_decref(status);
}

static uint64_t run_round(void *context)
{
    struct events *events = context;
    struct notice notice;

    while (!events->service.stopping) {
        lock_take(&events->lock);
        bool any = events->taken < events->posted;
        if (any)
            notice = events->queue[events->taken++ % QUEUE_LENGTH];
        lock_release(&events->lock);

        /* After taking the notice, so that the program is told the state that came of it. */
        watch_state(events);
        if (!any)
            break;
        if (*events->program)
            run_program(events, &notice);
    }
    return SECOND;
}

int events_start(struct events *events, struct fs *fs)
{
    events->fs = fs;
    return service_start(&events->service, "mendfs-events", run_round, events);
}

void events_stop(struct events *events)
{
    if (events)
        service_stop(&events->service);
}

void events_free(struct events *events)
{
    free(events);
}
