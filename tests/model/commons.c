#include "tests/model/commons.h"

#include <stdio.h>

/* A record repeats one word: its version times RECORDS, plus its number. A hole is version 0. */
#define WORDS 1100
#define RECORD_BYTES (WORDS * sizeof(uint64_t))

#define DEEPEST 3

static uint64_t find_or_make(struct fs *fs, const char *name, uint32_t mode)
{
    struct inode inode;

    if (fs_lookup(fs, ROOT_INODE, name, &inode) == -ENOENT)
        must(fs_make(fs, ROOT_INODE, name, &(struct creation){.mode = mode}, &inode));
    return inode.id;
}

static uint64_t read_version(struct commons *commons, unsigned record)
{
    uint64_t words[WORDS] = {0};

    must(fs_read(commons->fs, commons->file, record * RECORD_BYTES, RECORD_BYTES, words, 0));
    expect(memcmp(words, words + 1, RECORD_BYTES - sizeof *words) == 0 &&
               (!*words || *words % RECORDS == record),
           "record %u of the common file is not as any write left it", record);
    return *words / RECORDS;
}

void commons_open(struct commons *commons, struct fs *fs)
{
    commons->fs = fs;
    commons->file = find_or_make(fs, "records", S_IFREG | 0644);
    commons->directory = find_or_make(fs, "maze", S_IFDIR | 0755);
    for (unsigned record = 0; record < RECORDS; record++)
        commons->written[record] = read_version(commons, record);
}

static void write_record(struct commons *commons, unsigned record)
{
    uint64_t words[WORDS], version = commons->written[record] + 1;

    for (unsigned i = 0; i < WORDS; i++)
        words[i] = version * RECORDS + record;
    ssize_t result =
        fs_write(commons->fs, commons->file, record * RECORD_BYTES, RECORD_BYTES, words, 0);
    expect(result == RECORD_BYTES, "a write to the common file gave %zd", result);
    commons->written[record] = version;
}

static void check_record(struct commons *commons, unsigned record)
{
    uint64_t least = commons->written[record], version = read_version(commons, record);

    expect(version >= least && version <= commons->written[record] + 1,
           "record %u of the common file has version %ju, after %ju was written", record,
           (uintmax_t)version, (uintmax_t)least);
}

static const char *pick_name(struct dice *dice)
{
    return one_in(dice, 2) ? "left" : "right";
}

/* Some directory, held. */
static uint64_t wander(struct commons *commons, struct dice *dice)
{
    struct inode here, next;

    must(fs_lookup(commons->fs, commons->directory, ".", &here));
    for (uint64_t left = roll_below(dice, DEEPEST + 1);
         left && fs_lookup(commons->fs, here.id, pick_name(dice), &next) == 0; left--) {
        fs_forget(commons->fs, here.id, 1);
        here = next;
    }
    return here.id;
}

static void rearrange(struct commons *commons, struct dice *dice)
{
    struct fs *fs = commons->fs;
    uint64_t from = wander(commons, dice), to = wander(commons, dice), kind = roll_below(dice, 5);
    const char *name = pick_name(dice), *other = pick_name(dice);
    struct inode made;

    int result = kind == 0  ? fs_make(fs, from, name, &(struct creation){.mode = S_IFDIR}, &made)
                 : kind < 3 ? fs_unlink(fs, from, name, true)
                            : fs_rename(fs, from, name, to, other, kind == 3 ? RENAME_EXCHANGE : 0);
    expect(result == 0 || result == -ENOENT || result == -EEXIST || result == -ENOTEMPTY ||
               result == -EINVAL,
           "a change to the common directory: %s", strerror(-result));
    if (kind == 0 && result == 0)
        fs_forget(fs, made.id, 1);
    fs_forget(fs, from, 1);
    fs_forget(fs, to, 1);
}

void commons_step(struct commons *commons, unsigned thread, unsigned threads, struct dice *dice)
{
    unsigned record = roll_below(dice, RECORDS);

    if (one_in(dice, 3))
        rearrange(commons, dice);
    else if (record % threads == thread)
        write_record(commons, record);
    else
        check_record(commons, record);
}
