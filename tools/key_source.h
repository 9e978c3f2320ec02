/* Where this command gets the key of its pool: the file that the user named, or a prompt. */
#pragma once

#include "tools/key_text.h"

/* Reads it now. What is wrong with it is reported only when a pool needs the key. */
void key_source_use_file(const char *path);

/* Has a pool that is not encrypted refused. A file does that too. */
void key_source_insist(void);

/* Who is asked if there is no file. */
enum asking {
    ASK_TERMINAL,
    ASK_TERMINAL_OR_SYSTEMD,
    ASK_NOBODY,
};

void key_source_set_asking(enum asking asking);

/* For pool_options. Opening fails with -ENOKEY if there is no file and nobody to ask. */
struct unlocker *key_source(void);

/* The label of the pool that asked for a key. Nothing in it is authenticated. */
const struct label *key_source_label(void);

/* For a mounted pool, which asks for none. */
void key_source_set_label(const struct label *label);

/* Wipes the secrets that it holds. */
void key_source_forget(void);

/*
 * For a new slot: from the file or, if that is NULL, typed twice. `flag` is what names the file.
 * -EEXIST if it opens a slot of key_source_label() already.
 */
int key_source_make_new(const char *file, const char *flag, struct new_key *out,
                        struct error *error);
