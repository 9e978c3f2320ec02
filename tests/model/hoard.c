#include "tests/model/hoard.h"

#include <fcntl.h>
#include <stdio.h>

#include "fs/policy.h"

#define LARGEST_UNIT (8 * KIB)
#define LONGEST_WRITE 16 /* units: less than any stripe, so a write is all or nothing */
#define LONGEST_XATTR (60 * KIB)
#define XATTR_NAME "user.large"

#define NOISE_BYTES (4 * MIB) /* so much that a frame seldom has any of it twice */

static uint8_t noise[2][NOISE_BYTES + LONGEST_XATTR];
static const uint8_t ZEROS[LARGEST_UNIT];

static const uint8_t *noise_for(uint64_t a, uint64_t b)
{
    bool compressible = rig_variant() & RIG_COMPRESSED && a / 4 % 2;
    return noise[compressible] + roll_below(&(struct dice){a << 32 | b}, NOISE_BYTES);
}

static const uint8_t *unit_bytes(const struct keepsake *file, uint32_t unit, uint8_t version)
{
    return version ? noise_for(file->id, unit << 8 | version) : ZEROS;
}

struct name {
    char text[NAME_MAX + 1];
};

static struct name name_of(const struct keepsake *keepsake)
{
    struct name name;

    snprintf(name.text, sizeof name.text, "%-*u", (int)keepsake->name_length, keepsake->serial);
    return name;
}

static uint64_t make_in_root(struct fs *fs, const char *name, uint32_t mode)
{
    struct inode inode;

    must(fs_make(fs, ROOT_INODE, name, &(struct creation){.mode = mode}, &inode));
    fs_forget(fs, inode.id, 1);
    return inode.id;
}

struct hoard hoard_new(struct fs *fs, const char *other_code)
{
    struct hoard hoard = {
        .anchor = make_in_root(fs, "anchor", S_IFREG),
        .directories = {make_in_root(fs, "usual", S_IFDIR), make_in_root(fs, "other", S_IFDIR)}};
    struct dice dice = {1};

    for (size_t i = 0; i < LENGTH(noise); i++)
        roll_bytes(&dice, noise[i], sizeof noise[i], i);
    if (rig_variant() & RIG_COMPRESSED)
        must(compression_set(fs, hoard.directories[0], DEFAULT_LEVEL));
    if (other_code)
        must(policy_set(fs, hoard.directories[1], other_code, NULL));
    return hoard;
}

void hoard_free(struct hoard *hoard)
{
    free(hoard->all.items);
}

/* A mode of 0 makes a link. The new one is the last of all. */
static int make(struct hoard *hoard, struct fs *fs, uint32_t mode, struct dice *dice)
{
    struct keepsake made = {.parent = hoard->directories[one_in(dice, 3)],
                            .mode = mode ? mode : S_IFREG,
                            .serial = hoard->next_serial++,
                            .name_length = one_in(dice, 2) ? 0 : roll_below(dice, NAME_MAX),
                            .is_link = !mode};
    char target[PATH_MAX / 2];
    struct creation creation = {.mode = mode, .target = S_ISLNK(mode) ? target : NULL};
    struct inode inode;

    snprintf(target, sizeof target, "%*u", (int)sizeof target - 1, made.serial);
    int result = mode ? fs_make(fs, made.parent, name_of(&made).text, &creation, &inode)
                      : fs_link(fs, hoard->anchor, made.parent, name_of(&made).text, &inode);
    if (result < 0)
        return result;
    fs_forget(fs, inode.id, 1);
    made.id = inode.id;
    list_push(&hoard->all, made);
    return 0;
}

static int write_units(struct fs *fs, struct keepsake *file, uint32_t first, uint32_t count,
                       struct dice *dice)
{
    static uint8_t bytes[LONGEST_WRITE * LARGEST_UNIT];
    uint8_t version = 1 + roll_below(dice, UINT8_MAX);
    size_t unit = file->unit;

    for (uint32_t i = 0; i < count; i++)
        memcpy(bytes + i * unit, unit_bytes(file, first + i, version), unit);
    ssize_t written = fs_write(fs, file->id, first * unit, count * unit, bytes, 0);
    if (written < 0)
        return (int)written;

    expect((size_t)written == count * unit, "a write was short");
    memset(file->versions + first, version, count);
    file->units = MAX(file->units, first + count);
    return 0;
}

static int make_file(struct hoard *hoard, struct fs *fs, uint32_t most_units, struct dice *dice)
{
    uint32_t units = 1 + roll_below(dice, most_units);
    int result = make(hoard, fs, S_IFREG, dice);
    if (result < 0)
        return result;

    struct keepsake *file = &hoard->all.items[hoard->all.count - 1];
    file->unit = one_in(dice, 2) ? BLOCK_BYTES : 1 + roll_below(dice, LARGEST_UNIT);
    while (result == 0 && file->units < units)
        result = write_units(fs, file, file->units, MIN(units - file->units, LONGEST_WRITE), dice);
    return result;
}

/* Every so many units, which cuts one extent into many. */
static int punch(struct fs *fs, struct keepsake *file, struct dice *dice)
{
    uint32_t stride = 2 + roll_below(dice, 6);
    int result = 0;

    for (uint64_t i = roll_below(dice, stride); result == 0 && i < file->units; i += stride) {
        result = fs_fallocate(fs, file->id, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                              i * file->unit, file->unit);
        if (result == 0)
            file->versions[i] = 0;
    }
    return result;
}

static int change_contents(struct fs *fs, struct keepsake *file, enum deed deed, struct dice *dice)
{
    uint32_t at = roll_below(dice, file->units);

    if (deed == DEED_PUNCH)
        return punch(fs, file, dice);
    if (deed == DEED_OVERWRITE)
        return write_units(fs, file, at, 1 + roll_below(dice, MIN(file->units - at, 4)), dice);

    int result =
        fs_setattr(fs, file->id, SET_SIZE, &(struct inode){.size = (uint64_t)at * file->unit});
    if (result == 0)
        file->units = at;
    return result;
}

static int set_xattr(struct fs *fs, struct keepsake *keepsake, struct dice *dice)
{
    uint32_t length = 1 + roll_below(dice, LONGEST_XATTR);
    if (keepsake->is_link || S_ISLNK(keepsake->mode))
        return 0;

    int result =
        fs_setxattr(fs, keepsake->id, XATTR_NAME, noise_for(keepsake->id, length), length, 0);
    if (result == 0)
        keepsake->xattr_length = length;
    return result;
}

static int lengthen_name(struct fs *fs, struct keepsake *keepsake)
{
    struct keepsake renamed = *keepsake;

    renamed.name_length = NAME_MAX;
    int result = fs_rename(fs, keepsake->parent, name_of(keepsake).text, renamed.parent,
                           name_of(&renamed).text, 0);
    if (result == 0)
        *keepsake = renamed;
    return result;
}

/* The catalog stores larger numbers in more bytes. */
static int enlarge_numbers(struct fs *fs, const struct keepsake *keepsake)
{
    struct timespec late = {INT64_MAX / 2, 999999999};
    struct inode inode = {.uid = INT32_MAX, .gid = INT32_MAX, .atime = late, .mtime = late};

    return fs_setattr(fs, keepsake->id, SET_UID | SET_GID | SET_ATIME | SET_MTIME, &inode);
}

static int change_compression(struct fs *fs, const struct keepsake *keepsake, struct dice *dice)
{
    if (!(rig_variant() & RIG_COMPRESSED) || !keepsake->units)
        return 0;
    return compression_set(fs, keepsake->id, roll_below(dice, 2));
}

static void delete_one(struct fs *fs, const struct keepsake *keepsake)
{
    must(fs_unlink(fs, keepsake->parent, name_of(keepsake).text, S_ISDIR(keepsake->mode)));
}

static int change(struct hoard *hoard, struct fs *fs, enum deed deed, struct dice *dice)
{
    if (hoard->all.count == 0)
        return 0;

    struct keepsake *keepsake = &hoard->all.items[roll_below(dice, hoard->all.count)];
    switch (deed) {
    case DEED_XATTR:
        return set_xattr(fs, keepsake, dice);
    case DEED_RENAME:
        return lengthen_name(fs, keepsake);
    case DEED_SETATTR:
        return enlarge_numbers(fs, keepsake) ?: change_compression(fs, keepsake, dice);
    case DEED_DELETE:
        delete_one(fs, keepsake);
        *keepsake = hoard->all.items[--hoard->all.count];
        return 0;
    default:
        return keepsake->units ? change_contents(fs, keepsake, deed, dice) : 0;
    }
}

static int attempt(struct hoard *hoard, struct fs *fs, enum deed deed, struct dice *dice)
{
    switch (deed) {
    case DEED_LARGE_FILE:
        return make_file(hoard, fs, MOST_UNITS, dice);
    case DEED_SMALL_FILE:
        return make_file(hoard, fs, 4, dice);
    case DEED_EMPTY_FILE:
        return make(hoard, fs, S_IFREG, dice);
    case DEED_DIRECTORY:
        return make(hoard, fs, S_IFDIR, dice);
    case DEED_SYMLINK:
        return make(hoard, fs, S_IFLNK, dice);
    case DEED_LINK:
        return make(hoard, fs, 0, dice);
    default:
        return change(hoard, fs, deed, dice);
    }
}

int hoard_do(struct hoard *hoard, struct fs *fs, enum deed deed, struct dice *dice)
{
    int result = attempt(hoard, fs, deed, dice);

    expect(result == 0 || result == -ENOSPC, "deed %d: %s", deed, strerror(-result));
    return result;
}

static void check_one(struct fs *fs, const struct keepsake *keepsake)
{
    static uint8_t bytes[MOST_UNITS * LARGEST_UNIT];
    size_t unit = keepsake->unit, length = keepsake->xattr_length;
    struct inode inode;

    must(fs_lookup(fs, keepsake->parent, name_of(keepsake).text, &inode));
    fs_forget(fs, inode.id, 1);
    expect(inode.id == keepsake->id && (inode.mode & S_IFMT) == keepsake->mode,
           "name %u leads elsewhere", keepsake->serial);

    expect(!length || (fs_getxattr(fs, inode.id, XATTR_NAME, bytes, sizeof bytes) == (int)length &&
                       memcmp(bytes, noise_for(inode.id, length), length) == 0),
           "the attribute of %u has changed", keepsake->serial);
    if (!unit)
        return;

    ssize_t size = fs_read(fs, inode.id, 0, sizeof bytes, bytes, READ_NO_ATIME);
    expect(size == (ssize_t)(keepsake->units * unit), "reading %u gave %zd", keepsake->serial,
           size);
    for (uint32_t i = 0; i < keepsake->units; i++)
        expect(memcmp(bytes + i * unit, unit_bytes(keepsake, i, keepsake->versions[i]), unit) == 0,
               "unit %u of file %u has changed", i, keepsake->serial);
}

void hoard_check(const struct hoard *hoard, struct fs *fs)
{
    for (size_t i = 0; i < hoard->all.count; i++)
        check_one(fs, &hoard->all.items[i]);
}

void hoard_delete_half(const struct hoard *hoard, struct fs *fs, bool odd_ones)
{
    for (size_t i = odd_ones; i < hoard->all.count; i += 2)
        delete_one(fs, &hoard->all.items[i]);
}
