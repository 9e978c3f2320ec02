#include "tools/nodes.h"

#include <ctype.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "backend/pool/discover.h"
#include "base/text.h"
#include "tools/arguments.h"

#define BLANKS " \t"
#define QUOTES "\"'"
#define RESCAN_INTERVAL (250 * MILLISECOND)

/* A pool that is asked for: by name, or by the 32 digits of its UUID. */
struct tag {
    const char *item, *name;
    char digits[2 * UUID_BYTES + 1];
};

struct resolution {
    node_list *nodes;
    bool incomplete; /* a device may yet appear */
    struct error *error;
};

char *unquote(char *text)
{
    text += strspn(text, BLANKS);
    size_t length = strlen(text);

    while (length && strchr(BLANKS, text[length - 1]))
        length--;
    bool quoted =
        length >= 2 && strchr(QUOTES, *text) && strchr(text + 1, *text) == text + length - 1;
    text[length - quoted] = '\0';
    return text + quoted;
}

/* What follows "KEY=", in any letter case, or NULL. */
static char *value_of(char *item, const char *key)
{
    if (strncasecmp(item, key, strlen(key)) != 0)
        return NULL;
    item += strlen(key) + strspn(item + strlen(key), BLANKS);
    return *item == '=' ? item + 1 : NULL;
}

/* Whether this can only be the start of an item, or the end of the list. */
static bool is_unmistakable(char *text)
{
    text += strspn(text, BLANKS QUOTES);
    return !*text || *text == '/' || strncmp(text, "./", 2) == 0 || strncmp(text, "../", 3) == 0 ||
           is_uri(text) || value_of(text, "UUID") || value_of(text, "LABEL");
}

/* Colons also occur in URIs, in names from /dev/disk/by-path and in quotes. */
static char *end_of_item(char *item)
{
    char *at = item + strspn(item, BLANKS), *label = value_of(at, "LABEL");
    bool keeps_colons = is_unmistakable(at) && !value_of(at, "UUID");

    at = label ? label + strspn(label, BLANKS) : at;
    if (*at && strchr(QUOTES, *at) && strchr(at + 1, *at))
        at = strchr(at + 1, *at);
    else if (is_uri(at))
        at = strchr(at, '/');
    for (at = strchrnul(at, ':'); *at && keeps_colons; at = strchrnul(at + 1, ':'))
        if (is_unmistakable(at + strspn(at, ":")))
            break;
    return at;
}

static int add_path(struct resolution *resolution, const char *path)
{
    char *copy = strdup(path);

    if (copy && array_push(resolution->nodes, copy) == 0)
        return 0;
    free(copy);
    return fail(resolution->error, -ENOMEM, "out of memory");
}

/* False unless the text has 32 hexadecimal digits, with nothing between but dashes and braces. */
static bool read_digits(const char *text, char digits[2 * UUID_BYTES + 1])
{
    size_t count = 0;

    for (; *text; text++) {
        if (isxdigit((unsigned char)*text) && count < 2 * (size_t)UUID_BYTES)
            digits[count++] = (char)tolower((unsigned char)*text);
        else if (!strchr("-{}" BLANKS, *text))
            return false;
    }
    digits[count] = '\0';
    return count == 2 * (size_t)UUID_BYTES;
}

static bool matches(const struct tag *tag, const struct label *label)
{
    char digits[sizeof tag->digits];

    if (tag->name)
        return strcmp(tag->name, label->name) == 0;
    return read_digits(uuid_text(label->pool).text, digits) && strcmp(digits, tag->digits) == 0;
}

static int add_devices(struct resolution *resolution, const struct tag *tag,
                       const struct discovery *discovery)
{
    const struct found_pool *pool = NULL;
    int result = 0;

    for (size_t i = 0; i < discovery->pools.count; i++) {
        const struct found_pool *other = &discovery->pools.items[i];
        if (!matches(tag, &other->label) || (pool && other->abandoned))
            continue;
        if (pool && !pool->abandoned)
            return fail(resolution->error, -ENOTUNIQ,
                        "two pools have the name %s; say UUID=%s or UUID=%s", tag->name,
                        uuid_text(pool->label.pool).text, uuid_text(other->label.pool).text);
        pool = other;
    }
    resolution->incomplete |= !pool || pool->awaits_device;
    if (!pool)
        return fail(resolution->error, -ENOENT, "no block device holds the pool %s; %s", tag->item,
                    discovery->forbidden ? "some can be read only by root"
                                         : "`mendfs list` shows those that are here");
    for (size_t i = 0; result == 0 && i < pool->devices.count; i++)
        result = add_path(resolution, pool->devices.items[i].path);
    return result;
}

static int add_pool(struct resolution *resolution, const struct tag *tag)
{
    struct discovery discovery;
    int result = discover(DEFAULT_DEADLINE, &discovery);

    result = result < 0 ? fail(resolution->error, result, "out of memory")
                        : add_devices(resolution, tag, &discovery);
    discovery_clear(&discovery);
    return result;
}

static int add_item(struct resolution *resolution, char *item)
{
    char *uuid = value_of(item, "UUID"), *name = value_of(item, "LABEL");
    struct tag tag = {.item = uuid || name ? unquote(uuid ? uuid : name) : item};

    tag.name = name ? tag.item : NULL;
    if (uuid && !read_digits(tag.item, tag.digits))
        return fail(resolution->error, -EINVAL, "'%s' is no UUID; `mendfs list` shows them",
                    tag.item);
    if (name && !*tag.name)
        return fail(resolution->error, -EINVAL, "LABEL= needs a pool's name");
    if (uuid || name)
        return add_pool(resolution, &tag);

    node_argument(item);
    resolution->incomplete |= strncmp(item, "/dev/", 5) == 0 && access(item, F_OK) < 0;
    return add_path(resolution, item);
}

static int add_argument(struct resolution *resolution, const char *argument)
{
    if (!*argument || access(argument, F_OK) == 0)
        return add_path(resolution, argument);

    char *copy = strdup(argument);
    int result = copy ? 0 : fail(resolution->error, -ENOMEM, "out of memory");
    for (char *rest = copy ? unquote(copy) : NULL; result == 0 && rest;) {
        char *item = rest, *end = *item == ':' ? item : end_of_item(item);
        rest = *end ? end + 1 : NULL;
        *end = '\0';
        item = access(item, F_OK) == 0 ? item : unquote(item);
        result = *item ? add_item(resolution, item) : 0;
    }
    free(copy);
    return result;
}

/* A device that the scan passes over, or that is no node, is left for opening it to deal with. */
static int widen_to_pool(struct resolution *resolution)
{
    node_list given = *resolution->nodes;
    struct stat status;
    struct label label;

    if (given.count != 1 || stat(given.items[0], &status) < 0 || !S_ISBLK(status.st_mode) ||
        discover_label(given.items[0], DEFAULT_DEADLINE, &label, NULL) < 0)
        return 0;

    struct tag tag = {.item = given.items[0]};
    read_digits(uuid_text(label.pool).text, tag.digits);
    *resolution->nodes = (node_list){0};
    int result = add_pool(resolution, &tag);
    if (result == -ENOENT)
        result = add_path(resolution, tag.item);
    nodes_free(&given);
    return result;
}

int nodes_resolve(char *const *arguments, int count, struct node_search search, node_list *out,
                  struct error *error)
{
    *out = (node_list){0};
    for (uint64_t deadline = clock_now() + search.wait;; clock_sleep(RESCAN_INTERVAL)) {
        struct resolution resolution = {.nodes = out, .error = error};
        int result = 0;

        for (int i = 0; result == 0 && i < count; i++)
            result = add_argument(&resolution, arguments[i]);
        if (result == 0 && search.whole_pool)
            result = widen_to_pool(&resolution);
        if (result == 0 && out->count == 0)
            return fail(error, -EINVAL, "no node is listed");
        if (!resolution.incomplete || clock_now() >= deadline)
            return result;
        nodes_free(out);
    }
}

void nodes_free(node_list *nodes)
{
    for (size_t i = 0; i < nodes->count; i++)
        free(nodes->items[i]);
    free(nodes->items);
    *nodes = (node_list){0};
}
