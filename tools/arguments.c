#include "tools/arguments.h"

#include <stdio.h>
#include <unistd.h>

#include "base/path.h"
#include "base/text.h"
#include "fs/control/json.h"
#include "tools/bare_word.h"
#include "tools/commands.h"
#include "tools/key_source.h"
#include "tools/mounts.h"
#include "tools/output.h"

#define MOST_FLAGS 16
#define FIRST_FLAG 256 /* what getopt_long() returns for a syntax's first flag */

struct node_spec node_argument(char *argument)
{
    char *at = strrchr(argument, '@');

    if (!at || at == argument || strchr(at, '/') || uri_names_user(argument, at) ||
        access(argument, F_OK) == 0)
        return (struct node_spec){argument, NULL};
    *at = '\0';
    return (struct node_spec){argument, at + 1};
}

static int check_word(const char *key, const char *word, struct error *error)
{
    if (strcmp(key, "minimise") == 0)
        return objective_parse(word, &(enum objective){0}, error);
    if (strcmp(key, "method") == 0)
        return method_parse(word, &(enum method){0}, error);
    return 0;
}

static int take_flag(const struct flag *flag, json_t *request, struct error *error)
{
    json_t *list = json_object_get(request, flag->key);
    uint64_t size = 0;

    if (flag->kind != FLAG_SWITCH && !*optarg)
        return fail(error, -EINVAL, "--%s needs a value", flag->name);
    switch (flag->kind) {
    case FLAG_SWITCH:
        return json_object_set_new(request, flag->key, json_true());
    case FLAG_WORD:
        if (list && strcmp(json_word(request, flag->key), optarg) != 0)
            return fail(error, -EINVAL, "--%s is given twice", flag->name);
        json_object_set_new(request, flag->key, json_bytes(optarg));
        return check_word(flag->key, optarg, error);
    case FLAG_SIZE:
        if (parse_size(optarg, &size, error) < 0)
            return -EINVAL;
        json_set_count(request, flag->key, size);
        return size ? 0 : fail(error, -EINVAL, "--%s cannot be 0", flag->name);
    case FLAG_LIST:
        if (!list)
            json_object_set_new(request, flag->key, json_array());
        return json_array_append_new(json_object_get(request, flag->key), json_bytes(optarg));
    }
    return -EINVAL;
}

static bool takes_pool(const struct syntax *syntax)
{
    return syntax->operand && strcmp(syntax->operand, "POOL") == 0;
}

/* -1 if the command is to run. */
static int parse(const struct syntax *syntax, int argc, char **argv, json_t *request)
{
    struct option options[MOST_FLAGS + 3] = {{"help", no_argument, NULL, 'h'}};
    struct error error = {"out of memory"};
    struct flag flags[MOST_FLAGS + 1];
    int count = 0;

    for (; count < MOST_FLAGS && syntax->flags[count].name; count++)
        flags[count] = syntax->flags[count];
    if (takes_pool(syntax))
        flags[count++] = (struct flag){"key-file", FLAG_WORD, "key_file"};
    for (int i = 0; i < count; i++)
        options[i + 1] =
            (struct option){flags[i].name, flags[i].kind != FLAG_SWITCH, NULL, FIRST_FLAG + i};
    for (int option; (option = getopt_long(argc, argv, ":h", options, NULL)) != -1;) {
        if (option == 'h') {
            fputs(syntax->help, stdout);
            return EXIT_DONE;
        }
        if (option < FIRST_FLAG)
            return complain_option(syntax->command, option, argv, options);
        if (take_flag(&flags[option - FIRST_FLAG], request, &error) < 0)
            return complain_usage(syntax->command, "%s", error.text);
    }
    if (syntax->operand && optind == argc)
        return complain_usage(syntax->command, "%s is missing", syntax->operand);
    if (syntax->single && argc - optind > (syntax->operand != NULL))
        return complain_usage(syntax->command, "unexpected argument '%s'", argv[argc - 1]);
    return -1;
}

const char *path_flag(const json_t *request, const char *key, char buffer[PATH_MAX])
{
    const json_t *value = json_object_get(request, key);

    /* One that is too long becomes "", which no file has for a name. */
    json_to_bytes(value, buffer, PATH_MAX);
    return value ? buffer : NULL;
}

int invoke(const struct syntax *syntax, int argc, char **argv, int (*run)(struct invocation *))
{
    json_t *request = json_pack("{ss}", "command", syntax->command);
    int status = parse(syntax, argc, argv, request);
    char buffer[PATH_MAX];

    if (status < 0 && takes_pool(syntax) && path_flag(request, "key_file", buffer))
        key_source_use_file(buffer);
    if (status < 0)
        status =
            run(&(struct invocation){request, argv + optind, argc - optind, argv + 1, optind - 1});
    json_decref(request);
    return status;
}

int set_old_node(json_t *object, const json_t *argument)
{
    char name[2 * STORE_MAX_PATH], path[STORE_MAX_PATH];
    struct error error = {"the node's name is too long"};

    if (!json_to_bytes(argument, name, sizeof name) || store_absolute_path(name, path, &error) < 0)
        return complain(EXIT_USAGE, "%s", error.text);
    json_object_set_new(object, "node", json_bytes(name[strspn(name, "0123456789")] ? path : name));
    return EXIT_DONE;
}

int set_new_node(json_t *object, const json_t *argument, const struct invocation *invocation)
{
    char text[2 * STORE_MAX_PATH], path[STORE_MAX_PATH];
    struct error error = {"the node's name is too long"};
    struct mount mount;

    bool fits = json_to_bytes(argument, text, sizeof text);
    struct node_spec spec = node_argument(text);
    if (!fits || store_absolute_path(spec.path, path, &error) < 0)
        return complain(EXIT_USAGE, "%s", error.text);
    if (spec.domain && strlen(spec.domain) >= DOMAIN_MAX_NAME)
        return complain(EXIT_USAGE, "a domain's name has at most %d bytes", DOMAIN_MAX_NAME - 1);
    if (mount_containing(invocation->operands[0], &mount) && !is_uri(path) &&
        (path_is_within(path, mount.point) || path_is_within(mount.point, path)))
        return complain(EXIT_FAILED, "%s and the mount point %s lie one inside the other", path,
                        mount.point);

    /* Only the pool knows what its nodes are. */
    if (is_bare_word(spec.path)) {
        bare_word_explain(spec.path, false, &error);
        json_object_set_new(object, "refusal_among_devices", json_bytes(error.text));
    }
    json_object_set_new(object, "path", json_bytes(path));
    if (spec.domain)
        json_object_set_new(object, "domain", json_bytes(spec.domain));
    return EXIT_DONE;
}
