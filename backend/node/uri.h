/* NBD URIs as text: nbd://host:port/export, nbds://user@host, nbd+unix:///export?socket=PATH. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Whether the text starts with an NBD scheme and "://". */
bool is_uri(const char *text);

/* The host in lower case, without user, port or brackets. Empty for a Unix socket. */
void uri_host(const char *uri, char *out, size_t size);

/* Whether the '@' at `at` ends the user's name in a TLS URI. */
bool uri_names_user(const char *uri, const char *at);

/* Copies a URI, putting `directory` before each relative path in it. False if it does not fit. */
bool uri_anchor(const char *uri, const char *directory, char *out, size_t size);

bool uri_names_export(const char *uri);

/* The URI of another export of the same server. `name` needs no escaping. */
void uri_with_export(const char *uri, const char *name, char *out, size_t size);
