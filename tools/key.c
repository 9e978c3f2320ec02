#include <stdio.h>
#include <time.h>

#include "base/text.h"
#include "fs/control/json.h"
#include "fs/control/keys.h"
#include "tools/ask.h"
#include "tools/commands.h"
#include "tools/key_source.h"
#include "tools/output.h"

static const char HELP[] =
    "Usage: mendfs key add    [--new-key-file FILE] POOL\n"
    "       mendfs key remove --slot N POOL\n"
    "       mendfs key list   POOL\n"
    "\n"
    "An encrypted pool has up to 8 keys, each in a slot. To change one, add the new\n"
    "and remove the old. No data is rewritten, and the last slot cannot be removed.\n" POOL_HELP
    "\n"
    "  --new-key-file FILE   the key to add, in place of a passphrase typed twice\n"
    "  --key-file FILE       a key that the pool has; list shows which slot it opens\n"
    "  --json                print the result as JSON\n"
    "\n"
    "Example:\n"
    "  mendfs key add /mnt\n"
    "  mendfs key remove --slot 0 /mnt\n";

static bool is_opened(const struct key_slot *slot)
{
    return memcmp(slot, &key_source()->opened, sizeof *slot) == 0;
}

static json_t *describe_slots(const struct keyring *ring)
{
    json_t *slots = json_array();

    for (int i = 0; i < KEY_SLOTS; i++) {
        const struct key_slot *slot = &ring->slots[i];
        const struct argon2_cost *cost = &slot->recipe.cost;
        if (key_slot_is_used(slot))
            json_array_append_new(
                slots,
                json_pack("{si sI ss sI si si sb}", "slot", i, "added", (json_int_t)slot->added,
                          "kdf", "argon2id", "memory_bytes", (json_int_t)(cost->memory_kib * KIB),
                          "passes", cost->passes, "lanes", cost->lanes, "opened", is_opened(slot)));
    }
    return slots;
}

static void print_slots(const struct keyring *ring)
{
    puts("slot  added             derivation");
    for (int i = 0; i < KEY_SLOTS; i++) {
        const struct key_slot *slot = &ring->slots[i];
        char date[32] = "";
        struct tm local;
        if (!key_slot_is_used(slot))
            continue;

        if (localtime_r(&(time_t){slot->added}, &local))
            strftime(date, sizeof date, "%F %R", &local);
        printf("%-4d  %s  Argon2id, %u x %s%s\n", i, date, slot->recipe.cost.passes,
               size_text(slot->recipe.cost.memory_kib * KIB).text,
               is_opened(slot) ? "  (the key that you gave)" : "");
    }
}

static void warn_of_absence(const json_t *absent, bool added)
{
    struct error ids = {0};

    for (size_t i = 0; i < json_array_size(absent); i++)
        error_append(&ids, "%s%jd", i ? ", " : "",
                     (intmax_t)json_integer_value(json_array_get(absent, i)));
    if (*ids.text)
        complain(0, "warning: until they return, the absent nodes (%s) %s", ids.text,
                 added ? "lack the new key" : "still hold the removed key");
}

/* `change` is the result of add or remove, or NULL. */
static int show_ring(const struct keyring *ring, const json_t *change, const json_t *request)
{
    json_t *absent = json_object_get(change, "absent_nodes");
    json_t *slot = json_object_get(change, "slot");
    bool added = strcmp(json_word(request, "command"), "key add") == 0;

    if (json_flag(request, "json")) {
        json_t *out = json_pack("{sO* so sO*}", "slot", slot, "slots", describe_slots(ring),
                                "absent_nodes", absent);
        print_json(out);
        json_decref(out);
    } else if (change) {
        printf("%s key slot %jd. %u of %d are in use.\n", added ? "Added" : "Removed",
               (intmax_t)json_integer_value(slot), keyring_count(ring), KEY_SLOTS);
    } else {
        print_slots(ring);
    }
    warn_of_absence(absent, added);
    return EXIT_DONE;
}

static int get_label(const json_t *result, struct label *label)
{
    return key_result_get(result, label)
               ? EXIT_DONE
               : complain(EXIT_FAILED, "the key slots in the daemon's answer make no sense");
}

static int show(const json_t *result, const json_t *request)
{
    struct label label;

    return get_label(result, &label)
               ?: show_ring(&label.keys, json_object_get(result, "slot") ? result : NULL, request);
}

static int show_locked(const struct label *label, const json_t *request)
{
    return show_ring(&label->keys, NULL, request);
}

/* A mounted pool needs no key, but one that is given has to be right. */
static int check_key(const json_t *result, const json_t *request)
{
    struct unlocker *unlocker = key_source();
    struct label label;
    struct error error;

    (void)request;
    if (get_label(result, &label) != EXIT_DONE)
        return EXIT_FAILED;
    key_source_set_label(&label);
    if (!unlocker->insists || unlocker->master)
        return EXIT_DONE;
    struct found_rings found = {&label, &(const struct keyring *){&label.keys}, 1};
    return unlock_master(unlocker, &found, &error) < 0 ? complain(EXIT_FAILED, "%s", error.text)
                                                       : EXIT_DONE;
}

/* What would stop the command is found out before anybody types a new passphrase. */
static int check_mounted(const struct invocation *invocation, bool adding)
{
    struct mount mount;

    if (!pool_operand_is_mount(invocation, &mount))
        return EXIT_DONE;
    json_t *request = json_pack("{ss sb}", "command", "key list", "for_adding", adding);
    int status = ask_mount(&mount, request, &(struct question){.show = check_key});
    json_decref(request);
    return status;
}

static int add_new_key(json_t *request)
{
    char buffer[PATH_MAX];
    const char *file = path_flag(request, "new_key_file", buffer);
    struct error error = {"out of memory"};
    struct new_key key = {0};

    int result = key_source_make_new(file, "--new-key-file", &key, &error);
    if (result == 0)
        result = key_request_set(request, &key);
    key_free(key.stretched);
    return result < 0 ? complain(EXIT_FAILED, "%s", error.text) : EXIT_DONE;
}

static int run_add(struct invocation *invocation)
{
    return check_mounted(invocation, true)
               ?: ask_pool(invocation, &(struct question){.needs_encryption = true,
                                                          .complete = add_new_key,
                                                          .show = show});
}

static int run_remove(struct invocation *invocation)
{
    const char *word = json_word(invocation->request, "slot");
    unsigned long slot = strtoul(word, NULL, 10);

    if (!*word)
        return complain_usage("key", "--slot is missing");
    if (word[strspn(word, "0123456789")] || slot >= KEY_SLOTS)
        return complain_usage("key", "--slot takes a number from 0 to %d", KEY_SLOTS - 1);
    json_set_count(invocation->request, "slot", slot);
    return check_mounted(invocation, false)
               ?: ask_pool(invocation, &(struct question){.needs_encryption = true, .show = show});
}

static int run_list(struct invocation *invocation)
{
    key_source_set_asking(ASK_NOBODY);
    return check_mounted(invocation, false)
               ?: ask_pool(invocation, &(struct question){.read_only = true,
                                                          .show = show,
                                                          .show_locked = show_locked});
}

int command_key(int argc, char **argv)
{
    static const struct {
        const char *command;
        int (*run)(struct invocation *invocation);
        struct flag flags[3];
    } ACTIONS[] = {
        {"key add",
         run_add,
         {{"json", FLAG_SWITCH, "json"}, {"new-key-file", FLAG_WORD, "new_key_file"}}},
        {"key remove", run_remove, {{"json", FLAG_SWITCH, "json"}, {"slot", FLAG_WORD, "slot"}}},
        {"key list", run_list, {{"json", FLAG_SWITCH, "json"}}},
    };

    if (argc > 1 && (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0)) {
        fputs(HELP, stdout);
        return EXIT_DONE;
    }
    for (size_t i = 0; argc > 1 && i < LENGTH(ACTIONS); i++)
        if (strcmp(strchr(ACTIONS[i].command, ' ') + 1, argv[1]) == 0)
            return invoke(
                &(struct syntax){ACTIONS[i].command, HELP, ACTIONS[i].flags, "POOL", false},
                argc - 1, argv + 1, ACTIONS[i].run);
    return complain_usage("key", "'key' must be followed by add, remove or list");
}
