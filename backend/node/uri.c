#include "backend/node/uri.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/util.h"

bool is_uri(const char *text)
{
    size_t scheme = strspn(text, "abcdefghijklmnopqrstuvwxyz+");
    return strncmp(text, "nbd", 3) == 0 && strncmp(text + scheme, "://", 3) == 0;
}

static const char *authority_of(const char *uri)
{
    return strstr(uri, "://") + 3;
}

void uri_host(const char *uri, char *out, size_t size)
{
    const char *host = authority_of(uri);
    const char *at = memrchr(host, '@', strcspn(host, "/?#"));

    host = at ? at + 1 : host;
    size_t length = *host == '[' ? strcspn(++host, "]") : strcspn(host, ":/?#");
    length = MIN(length, size - 1);
    for (size_t i = 0; i < length; i++)
        out[i] = (char)tolower((unsigned char)host[i]);
    out[length] = '\0';
}

bool uri_names_user(const char *uri, const char *at)
{
    if (!is_uri(uri) || strncmp(uri, "nbds", 4) != 0)
        return false;
    return at == authority_of(uri) + strcspn(authority_of(uri), "@:/?[");
}

static const char *path_of(const char *uri)
{
    return authority_of(uri) + strcspn(authority_of(uri), "/?#");
}

bool uri_names_export(const char *uri)
{
    return strcspn(path_of(uri), "?#") > 1;
}

void uri_with_export(const char *uri, const char *name, char *out, size_t size)
{
    const char *path = path_of(uri);
    snprintf(out, size, "%.*s/%s%s", (int)(path - uri), uri, name, path + strcspn(path, "?#"));
}

/* The length of "socket=" and the like, if the parameter is a relative path. */
static size_t relative_path_at(const char *parameter)
{
    static const char *const KEYS[] = {"socket=", "tls-certificates=", "tls-psk-file="};

    for (size_t i = 0; i < LENGTH(KEYS); i++) {
        size_t length = strlen(KEYS[i]);
        if (strncmp(parameter, KEYS[i], length) == 0 && parameter[length] != '/' &&
            strncasecmp(parameter + length, "%2f", 3) != 0)
            return length;
    }
    return 0;
}

static void put(char *out, size_t size, size_t *used, const char *format, unsigned char byte)
{
    if (*used < size)
        *used += snprintf(out + *used, size - *used, format, byte);
}

bool uri_anchor(const char *uri, const char *directory, char *out, size_t size)
{
    const char *path = NULL;
    size_t used = 0;

    for (const char *at = uri; *at; at++) {
        for (const char *byte = directory; at == path && *byte; byte++)
            put(out, size, &used,
                isalnum((unsigned char)*byte) || strchr("/-._", *byte) ? "%c" : "%%%02X", *byte);
        if (at == path && strcmp(directory, "/") != 0)
            put(out, size, &used, "%c", '/');
        if (strchr("?&;", *at) && relative_path_at(at + 1))
            path = at + 1 + relative_path_at(at + 1);
        put(out, size, &used, "%c", *at);
    }
    return used < size;
}
