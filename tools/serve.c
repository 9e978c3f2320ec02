/* Checks its arguments, starts to listen, and becomes nbdkit with the plugin of plugin.c. */
#include <dlfcn.h>
#include <libgen.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "base/array.h"
#include "base/text.h"
#include "fs/control/json.h"
#include "serve/name.h"
#include "tools/arguments.h"
#include "tools/commands.h"
#include "tools/listener.h"
#include "tools/output.h"
#include "tools/plugin_signals.h"

#define PLUGIN_FILE "nbdkit-mendfs-plugin.so"

static const char HELP[] =
    "Usage: mendfs serve (--listen ADDRESS:PORT | --socket FILE) [OPTION]...\n"
    "                    NAME=DISK...\n"
    "\n"
    "Serves disks, image files or directories over NBD, and does their share of\n"
    "repairs, scrubs and degraded reads. A disk is the node nbd://ADDRESS:PORT/NAME.\n"
    "It stays in the foreground.\n"
    "\n"
    "  --listen ADDRESS:PORT  listen there; without TLS, only on loopback\n"
    "  --socket FILE          listen on a Unix socket\n"
    "  --tls-psk FILE         require TLS, with a USER:HEXKEY line of FILE\n"
    "  --peer URI             a server that this one may fetch from; may be repeated\n"
    "  --size SIZE            of each empty directory; by default they share the room\n"
    "  --insecure             let anyone who reaches ADDRESS read and erase the disks\n"
    "\n"
    "Example:\n"
    "  mendfs serve --listen 0.0.0.0:10809 --tls-psk /etc/mendfs.psk \\\n"
    "      --peer nbds://b --peer nbds://c one=/dev/sdb two=/dev/sdc\n";

struct launch {
    ARRAY(char *) words; /* nbdkit's arguments */
    bool incomplete;
    char user[256]; /* of the key, if there is one */
    char socket[STORE_MAX_PATH];
};

__attribute__((format(printf, 2, 3))) static void add_word(struct launch *launch,
                                                           const char *format, ...)
{
    char *word = NULL;
    va_list arguments;

    va_start(arguments, format);
    launch->incomplete |=
        array_reserve(&launch->words, 2) < 0 || vasprintf(&word, format, arguments) < 0;
    va_end(arguments);
    if (launch->incomplete)
        return;
    launch->words.items[launch->words.count++] = word;
    launch->words.items[launch->words.count] = NULL;
}

/* False if it was not given. */
static bool get_text(const json_t *value, char out[STORE_MAX_PATH])
{
    return value && json_to_bytes(value, out, STORE_MAX_PATH);
}

/* Beside the program in a build tree, in a staged tree, or where it was installed. */
static int add_plugin(struct launch *launch)
{
    static const char *const PLACES[] = {"", "/../" PLUGIN_DIRECTORY};
    char path[PATH_MAX + 256] = PLUGIN_INSTALLED "/" PLUGIN_FILE;
    char *program = realpath("/proc/self/exe", NULL);
    const char *directory = program ? dirname(program) : NULL;

    for (size_t i = 0; directory && i < LENGTH(PLACES); i++) {
        char near[sizeof path];
        snprintf(near, sizeof near, "%s%s/" PLUGIN_FILE, directory, PLACES[i]);
        if (access(near, R_OK) == 0) {
            text_copy(path, sizeof path, near);
            break;
        }
    }
    free(program);
    if (access(path, R_OK) < 0)
        return complain(
            EXIT_FAILED,
            "%s is missing. It is built only where the headers of nbdkit and libnbd are", path);
    add_word(launch, "%s", path);
    return EXIT_DONE;
}

/* Peers are called with the first key of the file. */
static int read_user(struct launch *launch, const char *path)
{
    char line[1024] = "";
    FILE *file = fopen(path, "re");
    if (!file)
        return complain(EXIT_FAILED, "cannot read %s: %m", path);
    bool read = fgets(line, sizeof line, file);
    fclose(file);

    size_t user = strcspn(line, ":");
    size_t key = line[user] ? strspn(line + user + 1, "0123456789abcdefABCDEF") : 0;
    bool sound = read && user && user < sizeof launch->user && key && key % 2 == 0 &&
                 strchr("\n", line[user + 1 + key]);
    text_copy(launch->user, MIN(sizeof launch->user, user + 1), line);
    explicit_bzero(line, sizeof line);
    return sound ? EXIT_DONE
                 : complain(EXIT_FAILED, "%s does not start with a line USER:HEXKEY", path);
}

static int add_key(struct launch *launch, const json_t *request)
{
    char given[STORE_MAX_PATH], path[STORE_MAX_PATH];
    struct error error = {"the name of the key's file is too long"};

    if (!json_object_get(request, "psk")) {
        add_word(launch, "--tls=off");
        return EXIT_DONE;
    }
    if (!get_text(json_object_get(request, "psk"), given) ||
        store_absolute_path(given, path, &error) < 0)
        return complain(EXIT_USAGE, "%s", error.text);
    int status = read_user(launch, path);
    add_word(launch, "--tls=require");
    add_word(launch, "--tls-psk=%s", path);
    add_word(launch, "psk=%s", path);
    add_word(launch, "user=%s", launch->user);
    return status;
}

static int add_peer(struct launch *launch, const json_t *value)
{
    char given[STORE_MAX_PATH] = "", uri[STORE_MAX_PATH], host[256];
    struct error error;

    if (!get_text(value, given) || !is_uri(given))
        return complain_usage("serve", "a peer is a URI, such as nbds://HOST:PORT, not '%s'",
                              given);
    if (store_absolute_path(given, uri, &error) < 0)
        return complain(EXIT_USAGE, "%s", error.text);
    uri_host(uri, host, sizeof host);
    if (!*host && !strstr(uri, "socket="))
        return complain_usage("serve", "the peer %s has neither a host nor a socket", given);
    if (uri_names_export(uri))
        return complain_usage("serve", "a peer's URI names a server, without a disk: not %s",
                              given);
    if (strncmp(uri, "nbds", 4) == 0 && !*launch->user)
        return complain_usage("serve", "the peer %s needs --tls-psk", given);
    add_word(launch, "peer=%s", uri);
    return EXIT_DONE;
}

static int check_disks(const struct invocation *invocation)
{
    struct error error;

    for (int i = 0; i < invocation->count; i++) {
        const char *disk = invocation->operands[i];
        size_t name = strcspn(disk, "=");
        if (!disk[name] || !disk[name + 1])
            return complain_usage("serve", "'%s' is not NAME=DISK", disk);
        if (disk_check_name(disk, name, &error) < 0)
            return complain_usage("serve", "%s", error.text);
        for (int other = 0; other < i; other++)
            if (strncmp(invocation->operands[other], disk, name + 1) == 0)
                return complain_usage("serve", "two disks are named '%.*s'", (int)name, disk);
    }
    return EXIT_DONE;
}

static int add_arguments(struct launch *launch, const struct invocation *invocation)
{
    const json_t *request = invocation->request, *peers = json_object_get(request, "peers");

    if (!json_object_get(request, "listen") == !json_object_get(request, "socket"))
        return complain_usage("serve", "give either --listen or --socket");
    if (check_disks(invocation) != EXIT_DONE)
        return EXIT_USAGE;

    add_word(launch, "mendfs"); /* which nbdkit puts before its errors */
    add_word(launch, "--foreground");
    int status = add_plugin(launch);
    if (status == EXIT_DONE)
        status = add_key(launch, request);
    for (size_t i = 0; status == EXIT_DONE && i < json_array_size(peers); i++)
        status = add_peer(launch, json_array_get(peers, i));
    if (json_object_get(request, "size"))
        add_word(launch, "size=%lld", json_integer_value(json_object_get(request, "size")));
    for (int i = 0; i < invocation->count; i++)
        add_word(launch, "disk=%s", invocation->operands[i]);
    return status;
}

/* Returns the descriptor. The plugin is told how to spell a disk's URI. */
static int start_listening(struct launch *launch, const json_t *request, struct error *error)
{
    const char *tls = *launch->user ? "s" : "", *at = *launch->user ? "@" : "";
    char text[STORE_MAX_PATH];
    struct address_text bound;

    unsetenv(SOCKET_VARIABLE);
    if (get_text(json_object_get(request, "listen"), text)) {
        bool anywhere = *launch->user || json_is_true(json_object_get(request, "insecure"));
        int fd = listen_at_address(text, anywhere, &bound, error);
        if (fd >= 0)
            add_word(launch, "before=nbd%s://%s%s%s/", tls, launch->user, at, bound.text);
        return fd;
    }
    if (!get_text(json_object_get(request, "socket"), text))
        return fail(error, -EINVAL, "the address is too long");
    if (store_absolute_path(text, launch->socket, error) < 0)
        return -EINVAL;
    setenv(SOCKET_VARIABLE, launch->socket, true);
    add_word(launch, "before=nbd%s+unix://%s%s/", tls, launch->user, at);
    add_word(launch, "after=?socket=%s", launch->socket);
    return listen_at_socket(text, error);
}

/* A plugin that was built with AddressSanitizer needs its library loaded before all others. */
static void preload_sanitizer(void)
{
    void *symbol = dlsym(RTLD_DEFAULT, "__asan_init");
    Dl_info library;
    char *libraries;

    if (!symbol || !dladdr(symbol, &library) || !strstr(library.dli_fname, ".so") ||
        asprintf(&libraries, "%s %s", library.dli_fname, getenv("LD_PRELOAD") ?: "") < 0)
        return;
    setenv("LD_PRELOAD", libraries, true);
    free(libraries);
}

static int become_nbdkit(struct launch *launch, int listener)
{
    char process[16];

    snprintf(process, sizeof process, "%d", getpid());
    preload_sanitizer();
    errno = ENOMEM;
    if (!launch->incomplete && dup2(listener, LISTENER_FD) == LISTENER_FD &&
        setenv("LISTEN_PID", process, true) == 0 && setenv("LISTEN_FDS", "1", true) == 0) {
        if (listener != LISTENER_FD)
            close(listener);
        execvp("nbdkit", launch->words.items);
    }
    int status = errno == ENOENT ? complain(EXIT_FAILED, "`serve` needs nbdkit: install that")
                                 : complain(EXIT_FAILED, "cannot start nbdkit: %m");
    if (*launch->socket)
        unlink(launch->socket);
    return status;
}

static int run(struct invocation *invocation)
{
    struct launch launch = {0};
    struct error error;

    int status = add_arguments(&launch, invocation);
    if (status == EXIT_DONE) {
        int fd = start_listening(&launch, invocation->request, &error);
        status = fd >= 0 ? become_nbdkit(&launch, fd)
                         : complain(fd == -EINVAL || fd == -EPERM ? EXIT_USAGE : EXIT_FAILED, "%s",
                                    error.text);
    }
    for (size_t i = 0; i < launch.words.count; i++)
        free(launch.words.items[i]);
    free(launch.words.items);
    return status;
}

int command_serve(int argc, char **argv)
{
    static const struct flag FLAGS[] = {{"listen", FLAG_WORD, "listen"},
                                        {"socket", FLAG_WORD, "socket"},
                                        {"tls-psk", FLAG_WORD, "psk"},
                                        {"peer", FLAG_LIST, "peers"},
                                        {"size", FLAG_SIZE, "size"},
                                        {"insecure", FLAG_SWITCH, "insecure"},
                                        {0}};
    return invoke(&(struct syntax){"serve", HELP, FLAGS, "NAME=DISK", false}, argc, argv, run);
}
