#include "tools/ask.h"

#include <signal.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "fs/control/admin.h"
#include "fs/control/channel.h"
#include "fs/control/json.h"
#include "tools/commands.h"
#include "tools/key_source.h"
#include "tools/nodes.h"
#include "tools/output.h"
#include "tools/unlisted.h"

static atomic_bool interrupted;

static void note_interruption(int signal)
{
    (void)signal;
    interrupted = true;
}

static bool draw(void *context, uint64_t done, uint64_t total)
{
    struct progress_bar *bar = context;

    if (bar->activity && clock_now() > bar->drawn + 90 * MILLISECOND) {
        progress_show(bar->activity, done, total, seconds_since(bar->start));
        bar->drawn = clock_now();
    }
    return !interrupted;
}

/* A second signal ends the process at once, which is as safe as a power cut. */
void progress_bar_start(struct progress_bar *bar, const char *activity)
{
    struct sigaction action = {.sa_handler = note_interruption,
                               .sa_flags = SA_RESETHAND | SA_RESTART};

    *bar = (struct progress_bar){{draw, bar}, activity, clock_now(), clock_now()};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
}

static void warn(void *context, const struct event *event)
{
    (void)context;
    if (event->alarming)
        complain(0, "warning: %s", event->text);
}

struct pool_options command_pool_options(void)
{
    return (struct pool_options){
        .listener.hear = warn, .check_busy = mounts_check_busy, .unlocker = key_source()};
}

int reply_status(const json_t *reply)
{
    struct error error;

    if (!reply)
        return complain(EXIT_FAILED, "out of memory");
    if (!json_object_get(reply, "error"))
        return EXIT_DONE;
    json_to_bytes(json_object_get(reply, "error"), error.text, sizeof error.text);
    return complain(json_flag(reply, "usage") ? EXIT_USAGE : EXIT_FAILED, "%s", error.text);
}

/* Takes over the reply. */
static int conclude(json_t *reply, const json_t *request, const struct question *question)
{
    const json_t *result = json_object_get(reply, "result");

    progress_end();
    int shown = result && question->show ? question->show(result, request) : EXIT_DONE;
    int status = reply_status(reply);
    json_decref(reply);
    return status ? status : shown;
}

int daemon_connect(const struct mount *mount)
{
    int socket = channel_connect(mount->device, mount->owner);
    if (socket >= 0)
        return socket;

    pid_t process = channel_find_elsewhere(mount->device);
    if (process)
        return complain(-1,
                        "the daemon of %s runs in another network namespace, and can be asked only "
                        "from there. Put `nsenter --net=/proc/%d/ns/net` before this command",
                        mount->point, process);

    /* The kernel fails this at once if the daemon has gone. */
    if (statfs(mount->point, &(struct statfs){0}) == 0)
        return complain(-1,
                        "the daemon of %s cannot be reached from here, and may run in another "
                        "network namespace. Run this command where the pool was mounted",
                        mount->point);
    return complain(-1,
                    "no daemon answers for %s. If it has died, what it committed is safe: run "
                    "`mendfs unmount`, and mount the pool again",
                    mount->point);
}

/* Shows what comes ahead of the reply. */
struct audience {
    const struct question *question;
    const json_t *request;
    bool left; /* it wants no more */
};

static bool take_part(void *context, json_t *part)
{
    struct audience *audience = context;
    const struct question *question = audience->question;

    progress_end();
    audience->left = question->show_part && !question->show_part(part, audience->request);
    return !audience->left && !interrupted;
}

/* Work that stopped because its audience left has not failed. Takes over the reply. */
static json_t *excuse(json_t *reply, const struct audience *audience)
{
    if (!audience->left)
        return reply;
    json_decref(reply);
    return json_pack("{s{}}", "result");
}

/* NULL if none comes, or the audience leaves first. */
static json_t *await_reply(int socket, struct audience *audience)
{
    struct progress_bar bar = {.activity = audience->question->activity, .start = clock_now()};
    json_t *message;

    while (!audience->left && channel_receive(socket, SIZE_MAX, &message) == 0) {
        const json_t *progress = json_object_get(message, "progress");
        json_t *part = json_object_get(message, "part");
        if (progress)
            draw(&bar, json_count(progress, "done"), json_count(progress, "total"));
        else if (part)
            take_part(audience, part);
        else
            return message;
        json_decref(message);
    }
    return NULL;
}

int ask_mount(const struct mount *mount, const json_t *request, const struct question *question)
{
    struct audience audience = {question, request, false};

    int socket = daemon_connect(mount);
    if (socket < 0)
        return EXIT_FAILED;

    /* A refusal may come before the request has been read. */
    channel_send(socket, request);
    json_t *reply = await_reply(socket, &audience);
    close(socket);
    reply = excuse(reply, &audience);
    return reply ? conclude(reply, request, question)
                 : complain(EXIT_FAILED, "the daemon of %s ended before it answered", mount->point);
}

int ask_about_path(const struct invocation *invocation, const struct question *question)
{
    const char *path = invocation->operands[0];
    struct mount mount;
    struct stat status;

    if (stat(path, &status) < 0)
        return complain(EXIT_FAILED, "%s: %m", path);
    if (!mount_containing(path, &mount) || mount.device != status.st_dev)
        return complain(EXIT_FAILED, "%s is not in a mounted pool", path);
    json_set_count(invocation->request, "inode", status.st_ino);
    return ask_mount(&mount, invocation->request, question);
}

static int complete(const struct invocation *invocation, const struct question *question)
{
    return question->complete ? question->complete(invocation->request) : EXIT_DONE;
}

static int open_and_ask(const struct invocation *invocation, const struct question *question,
                        struct lineup *lineup)
{
    struct fs_options options = {.pool = command_pool_options(), .repair.delay = NEVER / 2};
    struct progress_bar bar;
    struct error error;
    struct fs *fs;
    node_list nodes;

    options.pool.read_only = options.pool.salvage = question->read_only;
    if (question->needs_encryption)
        key_source_insist();
    options.pool.lineup = lineup;
    options.pool.degraded = question->degraded;
    options.pool.reclaim = question->reclaim;
    options.pool.reclaim_count = question->reclaim_count;
    int result = nodes_resolve(invocation->operands, invocation->count, (struct node_search){0},
                               &nodes, &error);
    bool malformed = result == -EINVAL;
    if (result == 0)
        result = fs_open(nodes_paths(&nodes), nodes.count, &options, &fs, &error);
    if (result == -ENXIO && question->pardons) {
        options.pool.unbar = true;
        result = fs_open(nodes_paths(&nodes), nodes.count, &options, &fs, &error);
    }
    bool lone = nodes.count == 1;
    nodes_free(&nodes);
    key_source_forget();
    if (result == -ENOKEY && question->show_locked)
        return question->show_locked(key_source_label(), invocation->request);
    if (result != 0)
        return complain(malformed ? EXIT_USAGE : EXIT_FAILED, "%s%s", error.text,
                        result == -ENODATA && lone ? ", and no pool is mounted there" : "");

    int status = complete(invocation, question);
    if (status != EXIT_DONE) {
        fs_close(fs);
        return status;
    }

    /* The commit timer lets long work be resumed. */
    struct audience audience = {question, invocation->request, false};
    struct admin admin = {.fs = fs, .outlet = {take_part, &audience}};
    json_t *reply = NULL;
    progress_bar_start(&bar, question->activity);
    if (question->read_only || pool_start(fs_pool(fs)) == 0)
        reply = admin_run(&admin, invocation->request, &bar.progress);

    result = fs_close(fs);
    status = conclude(excuse(reply, &audience), invocation->request, question);
    return result < 0 ? complain(EXIT_FAILED, "the last changes could not be committed: %s",
                                 strerror(-result))
                      : status;
}

static int ask_nodes(const struct invocation *invocation, const struct question *question)
{
    struct lineup lineup = {0};
    struct command_line line = {json_word(invocation->request, "command"), invocation->options,
                                invocation->option_count, NULL};

    int status = open_and_ask(invocation, question, &lineup);
    if (status == EXIT_DONE && !question->read_only)
        unlisted_warn(&lineup);
    else
        unlisted_advise(question->advises ? stdout : stderr, &lineup, &line);
    free(lineup.nodes.items);
    return status;
}

bool pool_operand_is_mount(const struct invocation *invocation, struct mount *out)
{
    const char *name = invocation->operands[0];

    /* LABEL=other, typed inside a mounted pool, is no path in that one. */
    return invocation->count == 1 && mount_containing(name, out) &&
           (mount_at(name, out) || access(name, F_OK) == 0);
}

int ask_pool(const struct invocation *invocation, const struct question *question)
{
    struct mount mount;

    if (!pool_operand_is_mount(invocation, &mount))
        return ask_nodes(invocation, question);
    return complete(invocation, question) ?: ask_mount(&mount, invocation->request, question);
}
