#include "tests/model/model.h"

#include <sys/xattr.h>

#include "fs/tables/snapshot.h"

#define SIXTY_FOUR "a name that is as long as a name can be, in four equal quarters."

const char *model_name(unsigned index)
{
    static const char *const ALL[NAMES] = {
        "a", "A",   "ab",         "...",
        "-", "b c", "\xff\x01\n", &(SIXTY_FOUR SIXTY_FOUR SIXTY_FOUR SIXTY_FOUR)[1]};
    return ALL[index];
}

const char *model_xattr_name(unsigned index)
{
    static const char *const ALL[XATTRS] = {"user.a", "user.ab", "trusted.a"};
    return ALL[index];
}

uint64_t sum_of(const void *bytes, size_t length)
{
    return checksum(length ? bytes : "", length, 0) | 1;
}

void object_clear(struct object *object)
{
    free(object->bytes);
    *object = (struct object){0};
}

void model_clear(struct model *model)
{
    for (unsigned i = 0; i < MOST_OBJECTS; i++)
        object_clear(&model->objects[i]);
}

void model_copy(struct model *to, const struct model *from)
{
    *to = *from;
    for (struct object *object = to->objects; object < to->objects + MOST_OBJECTS; object++)
        if (object->bytes)
            object->bytes =
                memcpy(resize(NULL, object->is.size, 1), object->bytes, object->is.size);
}

struct object *model_find(struct model *model, uint64_t id)
{
    for (unsigned i = 0; i < MOST_OBJECTS; i++)
        if (model->objects[i].is.id == id)
            return &model->objects[i];
    return NULL;
}

void object_resize(struct object *object, uint64_t size)
{
    object->bytes = resize(object->bytes, size, 1);
    if (size > object->is.size)
        memset(object->bytes + object->is.size, 0, size - object->is.size);
    object->is.size = size;
}

void facts_take(struct facts *facts, const struct inode *inode)
{
    struct timespec time = inode->mtime;

    facts->id = id_inode(inode->id);
    facts->mode = inode->mode;
    facts->uid = inode->uid;
    facts->links = inode->links;
    facts->size = S_ISDIR(inode->mode) ? 0 : inode->size;
    facts->stamp = time.tv_sec < LATEST_STAMP ? time.tv_sec * SECOND + time.tv_nsec : 0;
}

uint64_t model_digest(const struct model *model)
{
    uint64_t digest = 0;

    for (unsigned i = 0; i < MOST_OBJECTS; i++)
        if (model->objects[i].is.links)
            digest += sum_of(&model->objects[i].is, sizeof(struct facts));
    return digest;
}

static int load_bytes(struct fs *fs, uint64_t id, struct object *object)
{
    struct facts *is = &object->is;
    ssize_t length = 0;

    if (S_ISREG(is->mode)) {
        object->bytes = resize(NULL, is->size, 1);
        length = fs_read(fs, id, 0, is->size, object->bytes, READ_NO_ATIME);
    } else if (S_ISLNK(is->mode)) {
        object->bytes = zeroed(PATH_MAX, 1);
        length = fs_readlink(fs, id, (char *)object->bytes);
        length = length < 0 ? length : (ssize_t)strlen((char *)object->bytes);
    }
    if (length != (ssize_t)is->size)
        return length < 0 ? (int)length : -ENODATA;
    is->sum = sum_of(object->bytes, is->size);
    return 0;
}

static int load_xattrs(struct fs *fs, uint64_t id, struct facts *is)
{
    uint8_t value[XATTR_SIZE_MAX];

    for (unsigned i = 0; i < XATTRS; i++) {
        int length = fs_getxattr(fs, id, model_xattr_name(i), value, sizeof value);
        if (length < 0 && length != -ENODATA)
            return length;
        is->xattrs[i] = length < 0 ? 0 : sum_of(value, length);
    }
    return 0;
}

struct listed {
    struct facts *directory;
    bool strange;
};

static bool take_entry(void *context, const char *name, uint64_t cookie, const struct inode *inode)
{
    struct listed *listed = context;
    unsigned i = 0;

    (void)cookie;
    while (i < NAMES && strcmp(model_name(i), name) != 0)
        i++;
    if (i < NAMES && !listed->directory->children[i])
        listed->directory->children[i] = id_inode(inode->id);
    else
        listed->strange |= strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
    return true;
}

static int load(struct model *model, struct fs *fs, uint64_t id, struct error *error)
{
    struct object *object = model_find(model, 0);
    struct inode inode;

    if (model_find(model, id_inode(id)))
        return 0;
    if (!object)
        return fail(error, -E2BIG, "there are more inodes than were made");

    struct listed listed = {&object->is, false};
    int result = fs_getattr(fs, id, &inode);
    if (result == 0) {
        facts_take(&object->is, &inode);
        object->is.parent =
            S_ISDIR(inode.mode) && object != model->objects ? id_inode(inode.parent) : 0;
        result = load_bytes(fs, id, object);
    }
    if (result == 0)
        result = load_xattrs(fs, id, &object->is);
    if (result == 0 && S_ISDIR(inode.mode))
        result = fs_readdir(fs, id, 0, &(struct listing){take_entry, &listed, false});
    if (result < 0)
        return fail(error, result, "inode %ju: %s", (uintmax_t)id, strerror(-result));
    if (listed.strange)
        return fail(error, -EEXIST, "directory %ju has a name too many", (uintmax_t)id);

    for (unsigned i = 0; result == 0 && i < NAMES; i++)
        if (object->is.children[i])
            result =
                load(model, fs, id_in_snapshot(id_snapshot(id), object->is.children[i]), error);
    return result;
}

int model_load(struct model *model, struct fs *fs, uint64_t top, struct error *error)
{
    *model = (struct model){0};
    return load(model, fs, top, error);
}

static void describe(const struct object *object, struct error *error)
{
    if (!object) {
        error_append(error, "nothing");
        return;
    }
    const struct facts *is = &object->is;
    error_append(error, "mode %jo, %ju links, %ju bytes, time %ju, contents %04x, names %04x",
                 (uintmax_t)is->mode, (uintmax_t)is->links, (uintmax_t)is->size,
                 (uintmax_t)is->stamp, (uint16_t)is->sum,
                 (uint16_t)sum_of(is->children, sizeof is->children));
}

void model_contrast(struct model *expected, struct model *found, struct error *error)
{
    for (unsigned i = 0, shown = 0; i < MOST_OBJECTS && shown < 4; i++) {
        const struct object *ours = &expected->objects[i], *theirs = model_find(found, ours->is.id);
        if (!ours->is.links || (theirs && memcmp(&ours->is, &theirs->is, sizeof ours->is) == 0))
            continue;
        error_append(error, "\n  inode %ju should have ", (uintmax_t)ours->is.id);
        describe(ours, error);
        error_append(error, "\n    and has ");
        describe(theirs, error);
        shown++;
    }
}
