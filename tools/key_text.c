#include "tools/key_text.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/secret.h"
#include "base/text.h"

#define UTF8_MARK "\xef\xbb\xbf"

/* Keys are left out of a dump anyway, but files' contents and the registers would be in it. */
static void forbid_core_dumps(void)
{
    prctl(PR_SET_DUMPABLE, 0);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
}

static int resize(struct key_text *text, size_t size)
{
    struct key_text larger = {secret_new(size), text->length, size};
    if (!larger.bytes)
        return -ENOMEM;

    if (text->length)
        memcpy(larger.bytes, text->bytes, text->length);
    key_text_clear(text);
    *text = larger;
    return 0;
}

ssize_t key_text_read_some(struct key_text *text, int fd)
{
    size_t larger = clamp(4 * text->size, SMALL_SECRET_BYTES, LARGEST_KEY_FILE + 1);

    forbid_core_dumps();
    if (text->length == text->size && resize(text, larger) < 0)
        return -ENOMEM;
    ssize_t count = read(fd, text->bytes + text->length, text->size - text->length);
    if (count < 0)
        return -errno;
    text->length += count;
    return text->length > LARGEST_KEY_FILE ? -EFBIG : count;
}

static bool starts_with(const struct key_text *text, size_t at, const char *mark)
{
    return text->length - at >= strlen(mark) && memcmp(text->bytes + at, mark, strlen(mark)) == 0;
}

static uint32_t take_unit(struct wire *wire, bool big_endian)
{
    uint16_t unit = wire_get(wire, 2);
    return big_endian ? __builtin_bswap16(unit) : unit;
}

/* 0 for what no text has. */
static uint32_t take_character(struct wire *wire, bool big_endian)
{
    uint32_t first = take_unit(wire, big_endian);
    if (first < ' ' && first != '\t' && first != '\r' && first != '\n')
        return 0;
    if (first < 0xd800 || first >= 0xe000)
        return first;

    uint32_t second = take_unit(wire, big_endian);
    if (first >= 0xdc00 || second < 0xdc00 || second >= 0xe000)
        return 0;
    return 0x10000 + ((first - 0xd800) << 10) + (second - 0xdc00);
}

static void put_utf8(struct key_text *text, uint32_t character)
{
    static const uint8_t LEADS[] = {0, 0xc0, 0xe0, 0xf0};
    unsigned more = (character >= 0x80) + (character >= 0x800) + (character >= 0x10000);

    text->bytes[text->length++] = LEADS[more] | character >> 6 * more;
    while (more--)
        text->bytes[text->length++] = 0x80 | (character >> 6 * more & 0x3f);
}

/* Leaves anything but text as it is. iconv() would copy the key to memory that nobody wipes. */
static int convert_utf16(struct key_text *text)
{
    bool big_endian = starts_with(text, 0, "\xfe\xff");
    struct wire wire = wire_over(text->bytes, text->length);
    struct key_text converted = {0};

    if (!big_endian && !starts_with(text, 0, "\xff\xfe"))
        return 0;
    if (resize(&converted, 2 * text->length) < 0)
        return -ENOMEM;
    while (wire.at < wire.end) {
        uint32_t character = take_character(&wire, big_endian);
        if (!character) {
            key_text_clear(&converted);
            return 0;
        }
        put_utf8(&converted, character);
    }
    key_text_clear(text);
    *text = converted;
    return 0;
}

int key_text_normalize(struct key_text *text)
{
    size_t start = 0;

    if (convert_utf16(text) < 0)
        return -ENOMEM;
    while (starts_with(text, start, UTF8_MARK))
        start += strlen(UTF8_MARK);
    while (text->length > start &&
           (text->bytes[text->length - 1] == '\n' || text->bytes[text->length - 1] == '\r'))
        text->length--;
    text->length -= start;
    if (text->length == 0)
        return -ENODATA;
    memmove(text->bytes, text->bytes + start, text->length);
    return 0;
}

static int read_whole(struct key_text *text, int fd)
{
    ssize_t count;

    while ((count = key_text_read_some(text, fd)) > 0 || count == -EINTR)
        ;
    return count < 0 ? (int)count : key_text_normalize(text);
}

int key_text_from_file(struct key_text *text, const char *path, struct error *error)
{
    int fd =
        strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    int result = fd < 0 ? -errno : read_whole(text, fd);

    if (fd >= 0)
        close(fd);
    if (result == 0)
        return 0;
    key_text_clear(text);
    if (result == -ENODATA)
        return fail(error, -EBADF, "the key file %s is empty", path);
    if (result == -EFBIG)
        return fail(error, -EBADF, "the key file %s is larger than %s", path,
                    size_text(LARGEST_KEY_FILE).text);
    return fail(error, -EBADF, "the key file %s cannot be read: %s", path, strerror(-result));
}

void key_text_clear(struct key_text *text)
{
    secret_free(text->bytes, text->size);
    *text = (struct key_text){0};
}
