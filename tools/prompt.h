/*
 * Asking a person for a passphrase. The answer is normalized. Both fail with -ENOKEY, and no text,
 * if there is nobody to ask in their way, and with -EINTR at a signal, even a blocked one.
 */
#pragma once

#include "tools/key_text.h"

/* On standard input and standard error, without echo. */
int prompt_terminal(const char *question, struct key_text *answer, struct error *error);

/* Through systemd-ask-password, which reaches the console or the boot splash. */
int prompt_systemd(const char *question, const char *pool_uuid, struct key_text *answer,
                   struct error *error);
