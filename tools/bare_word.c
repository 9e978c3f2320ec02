#include "tools/bare_word.h"

#include <stdio.h>
#include <sys/stat.h>

#include "codes/choose.h"
#include "tools/commands.h"
#include "tools/output.h"

bool is_bare_word(const char *node)
{
    struct stat status;
    return *node && !strchr(node, '/') && lstat(node, &status) < 0 && errno == ENOENT;
}

static bool is_block_device(const char *path)
{
    struct stat status;
    return stat(path, &status) == 0 && S_ISBLK(status.st_mode);
}

static bool names_device(const char *word)
{
    char path[STORE_MAX_PATH];

    snprintf(path, sizeof path, "/dev/%s", word);
    return is_block_device(path);
}

static bool names_code(const char *word)
{
    struct choice choice;
    int result =
        code_choose(word, &(struct choice_input){.nodes = 8, .column_bytes = MIB}, &choice, NULL);

    if (result == 0)
        code_free(choice.code);
    return result == 0 || strchr(word, '+');
}

static void offer_readings(const char *word, bool creating, struct error *out)
{
    if (!creating || names_device(word))
        error_append(out, "For the disk, write /dev/%s", word);
    else if (names_code(word))
        error_append(out, "For the pool's code, write --code %s", word);
    else
        error_append(out, "For the pool's name, write --name %s", word);
    error_append(out, "; for a new directory, ./%s", word);
}

void bare_word_explain(const char *word, bool creating, struct error *out)
{
    fail(out, 0,
         "'%s' does not exist, and would become a directory among block devices, so no node was "
         "made. ",
         word);
    offer_readings(word, creating, out);
}

static bool is_image_or_export(const char *path)
{
    struct stat status;
    return is_uri(path) || (stat(path, &status) == 0 && S_ISREG(status.st_mode));
}

int bare_words_check(const struct node_spec *nodes, size_t count)
{
    bool any_device = false, any_image = false;
    struct error message;

    for (size_t i = 0; i < count; i++) {
        any_device |= is_block_device(nodes[i].path);
        any_image |= is_image_or_export(nodes[i].path);
    }
    for (size_t i = 0; i < count; i++) {
        const char *word = nodes[i].path;
        if (!is_bare_word(word))
            continue;
        if (any_device) {
            bare_word_explain(word, true, &message);
            return complain(EXIT_USAGE, "%s", message.text);
        }
        if (any_image || names_device(word)) {
            fail(&message, 0, "'%s' does not exist, and is taken for a new directory. ", word);
            offer_readings(word, true, &message);
            complain(0, "warning: %s", message.text);
        }
    }
    return EXIT_DONE;
}
