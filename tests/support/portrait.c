#include "tests/support/portrait.h"

#include <fcntl.h>
#include <linux/limits.h>
#include <stdio.h>
#include <unistd.h>

#include "backend/node/checksum.h"

#define LARGEST_FILE 30000

typedef ARRAY(char *) name_list;

static char *joined(const char *a, const char *b, const char *c)
{
    size_t size = strlen(a) + strlen(b) + strlen(c) + 1;
    char *text = zeroed(size, 1);

    snprintf(text, size, "%s%s%s", a, b, c);
    return text;
}

static bool add_name(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    name_list *names = context;

    expect(inode->mode, "%s is listed, but has no inode", name);
    if (cookie > 2)
        list_push(names, joined(name, "", ""));
    return true;
}

static uint64_t digest_contents(struct fs *fs, const struct inode *inode)
{
    char *bytes = zeroed(MAX(inode->size + 1, PATH_MAX), 1);

    if (S_ISLNK(inode->mode))
        must(fs_readlink(fs, inode->id, bytes));
    if (S_ISREG(inode->mode)) {
        ssize_t count = fs_read(fs, inode->id, 0, inode->size + 1, bytes, 0);
        expect(count == (ssize_t)inode->size, "a read gives %zd", count);
    }
    uint64_t digest = checksum(bytes, inode->size, 0);
    free(bytes);
    return S_ISREG(inode->mode) ? digest + fs_seek(fs, inode->id, 0, SEEK_HOLE) : digest;
}

static uint64_t digest_xattrs(struct fs *fs, uint64_t id)
{
    char names[1024], *value = zeroed(XATTR_SIZE_MAX, 1);
    int length = fs_listxattr(fs, id, true, names, sizeof names);
    uint64_t digest = 0;

    must(length);
    for (const char *name = names; name < names + length; name += strlen(name) + 1) {
        int size = fs_getxattr(fs, id, name, value, XATTR_SIZE_MAX);
        must(size);
        digest += checksum(value, size, checksum(name, strlen(name), 0));
    }
    free(value);
    return digest;
}

static void add_likeness(struct fs *fs, uint64_t directory, const char *name, char *path,
                         portrait *out)
{
    struct likeness likeness = {.path = path};

    must(fs_lookup(fs, directory, name, &likeness.inode));
    expect(id_snapshot(likeness.inode.id) == id_snapshot(directory), "%s is in another tree", path);
    likeness.contents = digest_contents(fs, &likeness.inode);
    likeness.xattrs = digest_xattrs(fs, likeness.inode.id);
    fs_forget(fs, likeness.inode.id, 1);
    list_push(out, likeness);
}

static int compare_paths(const void *a, const void *b)
{
    return strcmp(((const struct likeness *)a)->path, ((const struct likeness *)b)->path);
}

portrait portrait_of(struct fs *fs, uint32_t number)
{
    portrait picture = {0};

    add_likeness(fs, id_in_snapshot(number == PRESENT ? 0 : number, ROOT_INODE), ".",
                 joined("/", "", ""), &picture);
    for (size_t i = 0; i < picture.count; i++) {
        struct likeness likeness = picture.items[i];
        name_list names = {0};
        if (S_ISDIR(likeness.inode.mode))
            must(fs_readdir(fs, likeness.inode.id, 0, &(struct listing){add_name, &names, false}));
        for (size_t j = 0; j < names.count; j++) {
            add_likeness(fs, likeness.inode.id, names.items[j],
                         joined(likeness.path, i ? "/" : "", names.items[j]), &picture);
            free(names.items[j]);
        }
        free(names.items);
        picture.items[i].inode.id = id_inode(likeness.inode.id);
        picture.items[i].inode.parent = id_inode(likeness.inode.parent);
    }
    qsort(picture.items, picture.count, sizeof *picture.items, compare_paths);
    return picture;
}

void portrait_free(portrait *picture)
{
    for (size_t i = 0; i < picture->count; i++)
        free(picture->items[i].path);
    free(picture->items);
    *picture = (portrait){0};
}

const struct likeness *portrait_find(const portrait *picture, const char *path)
{
    return bsearch(&(struct likeness){.path = (char *)path}, picture->items, picture->count,
                   sizeof *picture->items, compare_paths);
}

static bool is_same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

static bool is_alike(const struct likeness *left, const struct likeness *right)
{
    const struct inode *a = &left->inode, *b = &right->inode;

    return left->contents == right->contents && left->xattrs == right->xattrs && a->id == b->id &&
           a->mode == b->mode && a->uid == b->uid && a->links == b->links && a->size == b->size &&
           a->parent == b->parent && is_same_time(a->mtime, b->mtime) &&
           is_same_time(a->ctime, b->ctime) && is_same_time(a->birth, b->birth) &&
           !((a->flags ^ b->flags) & INODE_PROTECTIONS);
}

const char *portraits_differ(const portrait *a, const portrait *b)
{
    for (size_t i = 0; i < a->count; i++) {
        const struct likeness *other = portrait_find(b, a->items[i].path);
        if (!other || !is_alike(&a->items[i], other))
            return a->items[i].path;
    }
    for (size_t i = 0; i < b->count; i++)
        if (!portrait_find(a, b->items[i].path))
            return b->items[i].path;
    return NULL;
}

void expect_portrait(struct fs *fs, uint32_t number, const portrait *picture)
{
    portrait found = portrait_of(fs, number);
    const char *path = portraits_differ(picture, &found);

    expect(!path, "%s is wrong in %s %u", path, number == PRESENT ? "the live tree" : "snapshot",
           number);
    portrait_free(&found);
}

/* A name in some directory. The id is 0 if nothing has it. */
struct place_in_tree {
    uint64_t parent;
    char name[2];
    struct inode inode;
};

static struct place_in_tree pick_place(struct fs *fs, uint64_t top, struct dice *dice)
{
    for (struct place_in_tree place = {.parent = top};; place.parent = place.inode.id) {
        place.name[0] = (char)('a' + roll_below(dice, 5));
        if (fs_lookup(fs, place.parent, place.name, &place.inode) == 0)
            fs_forget(fs, place.inode.id, 1);
        else
            place.inode = (struct inode){0};
        if (!S_ISDIR(place.inode.mode) || one_in(dice, 4))
            return place;
    }
}

static int make_something(struct fs *fs, const struct place_in_tree *place, struct dice *dice)
{
    static const uint32_t MODES[] = {S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFDIR, S_IFLNK};
    struct creation creation = {.mode = MODES[roll_below(dice, LENGTH(MODES))] | 0755,
                                .target = &"some/where"[roll_below(dice, 9)]};
    struct inode inode;

    int result = fs_make(fs, place->parent, place->name, &creation, &inode);
    if (result == 0)
        fs_forget(fs, inode.id, 1);
    return result;
}

static int change_name(struct fs *fs, const struct place_in_tree *from,
                       const struct place_in_tree *to, struct dice *dice)
{
    struct inode inode;
    int result;

    switch (roll_below(dice, 6)) {
    case 0:
        if ((result = fs_link(fs, from->inode.id, to->parent, to->name, &inode)) == 0)
            fs_forget(fs, inode.id, 1);
        return result;
    case 1:
    case 2:
        return fs_unlink(fs, from->parent, from->name, S_ISDIR(from->inode.mode));
    default:
        return fs_rename(fs, from->parent, from->name, to->parent, to->name,
                         one_in(dice, 4) ? RENAME_EXCHANGE : 0);
    }
}

static int change_attribute(struct fs *fs, uint64_t id, struct dice *dice)
{
    const char *name = one_in(dice, 2) ? "user.one" : "user.two";
    uint64_t value = roll(dice);

    if (one_in(dice, 4))
        return fs_setattr(fs, id, SET_UID, &(struct inode){.uid = value});
    if (one_in(dice, 3))
        return fs_removexattr(fs, id, name);
    return fs_setxattr(fs, id, name, &value, one_in(dice, 5) ? 0 : sizeof value, 0);
}

static int change_contents(struct fs *fs, uint64_t id, struct dice *dice)
{
    uint64_t offset = roll_below(dice, LARGEST_FILE), words[512];
    size_t length = 1 + roll_below(dice, sizeof words);

    if (one_in(dice, 6))
        return fs_setattr(fs, id, SET_SIZE, &(struct inode){.size = offset});
    if (one_in(dice, 6))
        return fs_fallocate(fs, id, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length);
    for (size_t i = 0; i < LENGTH(words); i++)
        words[i] = roll(dice);
    return (int)fs_write(fs, id, one_in(dice, 3) ? 0 : offset, length, words, 0);
}

static int change_something(struct fs *fs, uint64_t top, struct dice *dice)
{
    struct place_in_tree place = pick_place(fs, top, dice), other = pick_place(fs, top, dice);

    if (!place.inode.id)
        return make_something(fs, &place, dice);
    if (S_ISREG(place.inode.mode) && one_in(dice, 2))
        return change_contents(fs, place.inode.id, dice);
    if (one_in(dice, 4))
        return change_attribute(fs, place.inode.id, dice);
    return change_name(fs, &place, &other, dice);
}

/* Whether the change made no sense in that place. */
static bool is_refusal(int result)
{
    static const int REFUSALS[] = {EEXIST, EINVAL,  EISDIR,    ENODATA,
                                   ENOENT, ENOTDIR, ENOTEMPTY, EPERM};

    for (size_t i = 0; i < LENGTH(REFUSALS); i++)
        if (result == -REFUSALS[i])
            return true;
    return false;
}

void scribble(struct fs *fs, uint64_t top, struct dice *dice, unsigned changes)
{
    while (changes) {
        int result = change_something(fs, top, dice);
        if (is_refusal(result))
            continue;
        must(result);
        changes--;
    }
}

uint32_t take_snapshot(struct fs *fs)
{
    struct snapshot snapshot;
    char name[16];

    snprintf(name, sizeof name, "s%u", snapshot_next_number(pool_catalog(fs_pool(fs))));
    must(snapshot_create(fs, name, false, &snapshot));
    return snapshot.number;
}

void roll_back(struct fs *fs, uint32_t number)
{
    struct stale stale;

    must(snapshot_rollback(fs, number, true, &stale));
    stale_clear(&stale);
}
