#include "tools/key_source.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"
#include "tools/prompt.h"

#define MOST_ATTEMPTS 3

static struct {
    enum asking asking;
    bool has_file;
    int file_result;
    struct error file_error;
    struct key_text text;
    struct label label;
} source;

static int ask_person(const struct label *label, unsigned refusals, struct error *error)
{
    struct short_text uuid = uuid_text(label->pool);
    char *name = text_escape(label->name, ESCAPE_CONTROLS), question[4 * POOL_MAX_NAME + 64];

    snprintf(question, sizeof question,
             "%sPassphrase for the pool %s:", refusals ? "That was wrong. " : "",
             name && *name ? name : uuid.text);
    free(name);
    key_text_clear(&source.text);

    int result = prompt_terminal(question, &source.text, error);
    if (result == -ENOKEY && source.asking == ASK_TERMINAL_OR_SYSTEMD)
        result = prompt_systemd(question, uuid.text, &source.text, error);
    return result;
}

static int ask(const struct label *label, unsigned refusals, struct passphrase *out,
               struct error *error)
{
    int result = -ENOKEY;

    source.label = *label;
    if (source.file_result < 0)
        return fail(error, source.file_result, "%s", source.file_error.text);
    if (source.has_file && refusals == 0)
        result = 0;
    else if (!source.has_file && source.asking != ASK_NOBODY && refusals < MOST_ATTEMPTS)
        result = ask_person(label, refusals, error);

    if (result == -ENOKEY)
        return fail(error, result,
                    "the pool is encrypted, and no key was given. Use %s, or type "
                    "its passphrase on a terminal",
                    source.asking == ASK_TERMINAL_OR_SYSTEMD ? "-o keyfile=FILE"
                                                             : "--key-file FILE");
    *out = key_text_passphrase(&source.text);
    return result;
}

static struct unlocker unlocker = {.ask = ask};

void key_source_use_file(const char *path)
{
    key_text_clear(&source.text);
    source.has_file = unlocker.insists = true;
    source.file_result = key_text_from_file(&source.text, path, &source.file_error);
}

void key_source_insist(void)
{
    unlocker.insists = true;
}

void key_source_set_asking(enum asking asking)
{
    source.asking = asking;
}

struct unlocker *key_source(void)
{
    return &unlocker;
}

const struct label *key_source_label(void)
{
    return &source.label;
}

void key_source_set_label(const struct label *label)
{
    source.label = *label;
}

void key_source_forget(void)
{
    key_text_clear(&source.text);
    source.has_file = false;
    key_free(unlocker.master);
    unlocker.master = NULL;
}

static int ask_twice(struct key_text *text, const char *flag, struct error *error)
{
    struct key_text again = {0};

    int result = prompt_terminal("New passphrase:", text, error);
    if (result == 0)
        result = prompt_terminal("The same passphrase again:", &again, error);
    if (result == 0 &&
        (again.length != text->length || !crypto_equal(again.bytes, text->bytes, text->length)))
        result = fail(error, -ECANCELED, "the passphrases do not match; nothing was changed");
    key_text_clear(&again);
    if (result == -ENOKEY)
        return fail(error, result,
                    "there is no terminal to ask for a passphrase on. Use %s FILE, or %s - for "
                    "standard input",
                    flag, flag);
    return result;
}

/* A key in two slots would still open the pool after its owner had removed it from one. */
static int check_is_new(struct passphrase passphrase, struct error *error)
{
    int slot = unlock_find_slot(&source.label, passphrase);

    if (slot >= 0)
        return fail(error, -EEXIST,
                    "the pool has this key already, in slot %d; nothing was changed", slot);
    return slot == -ENOENT ? 0 : fail(error, slot, "out of memory");
}

int key_source_make_new(const char *file, const char *flag, struct new_key *out,
                        struct error *error)
{
    struct key_text text = {0};

    int result = file ? key_text_from_file(&text, file, error) : ask_twice(&text, flag, error);
    if (result == 0)
        result = check_is_new(key_text_passphrase(&text), error);
    if (result == 0)
        result = new_key_make(key_text_passphrase(&text), out, error);
    key_text_clear(&text);
    return result;
}
