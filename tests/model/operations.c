#include "tests/model/operations.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fs/compression.h"

#define ANY_TYPE 0
#define PHASE 300 /* operations */

bool operation_gave(struct worker *worker, const char *name, int64_t result, int64_t expected)
{
    if (worker->habits.forgiving && (result == -ENOMEM || result == -EIO))
        return false;
    expect(result == expected, "operation %zu: %s gave %jd (%s), not %jd", worker->history.count,
           name, (intmax_t)result, strerror(result < 0 ? -result : 0), (intmax_t)expected);
    return result >= 0;
}

/* The arguments are evaluated in any order, so `expected` must not depend on the call. */
#define GIVES(call, expected) operation_gave(worker, #call, call, expected)

static uint64_t below(struct worker *worker, uint64_t limit)
{
    return roll_below(&worker->dice, limit);
}

/* Any object of a type, named or only held. NULL if there is none. */
static struct object *pick(struct worker *worker, uint32_t type)
{
    struct object *choice = NULL;

    for (unsigned i = 0, found = 0; i < MOST_OBJECTS; i++) {
        struct object *object = &worker->model.objects[i];
        if (object->is.id && (type == ANY_TYPE || (object->is.mode & S_IFMT) == type) &&
            below(worker, ++found) == 0)
            choice = object;
    }
    return choice;
}

/* Mostly small, and often whole blocks. */
static uint64_t pick_size(struct worker *worker, uint64_t most)
{
    static const uint64_t SCALES[] = {100, 5000, 20000, 70000, UINT64_MAX};
    uint64_t scale = SCALES[below(worker, LENGTH(SCALES))];
    uint64_t size = 1 + below(worker, MIN(scale, most));

    return size > BLOCK_BYTES && below(worker, 2) ? round_down(size, BLOCK_BYTES) : size;
}

/* In a pool that compresses, it is by turns random, compressible, and now one and now the other. */
static const uint8_t *noise(struct worker *worker, size_t length)
{
    unsigned phase = rig_variant() & RIG_COMPRESSED ? (1 + worker->history.count / PHASE) % 3 : 0;

    roll_bytes(&worker->dice, worker->scratch, length,
               phase == 1 || (phase == 2 && below(worker, 2)));
    return worker->scratch;
}

/* How long the file may become. */
static uint64_t longest(struct worker *worker, const struct object *file)
{
    uint64_t total = 0;

    for (unsigned i = 0; i < MOST_OBJECTS; i++)
        total += worker->model.objects[i].is.size;
    return MIN(worker->habits.largest_file,
               file->is.size + excess(worker->habits.most_bytes, total));
}

/* At the end, within the file, or past its end. */
static uint64_t pick_offset(struct worker *worker, const struct object *file, uint64_t length)
{
    uint64_t kind = below(worker, 8), size = file->is.size;
    uint64_t offset = kind < 3 ? size : below(worker, size + (kind == 7 ? 50000 : 0));

    if (offset + length > longest(worker, file))
        offset = below(worker, excess(longest(worker, file), length));
    return length % BLOCK_BYTES ? offset : round_down(offset, BLOCK_BYTES);
}

static void note_contents(struct object *object)
{
    object->is.sum = sum_of(object->bytes, object->is.size);
    object->is.stamp = 0;
}

static void put(struct object *file, uint64_t offset, uint64_t length, const uint8_t *bytes)
{
    object_resize(file, MAX(file->is.size, offset + length));
    memcpy(file->bytes + offset, bytes, length);
    note_contents(file);
}

static void check_inode(const struct object *object, const struct inode *inode)
{
    struct facts found = object->is;

    facts_take(&found, inode);
    expect(memcmp(&found, &object->is, sizeof found) == 0,
           "inode %ju has mode %o, %u links and %ju bytes, not %jo, %ju and %ju; or a wrong time",
           (uintmax_t)inode->id, inode->mode, inode->links, (uintmax_t)inode->size,
           (uintmax_t)object->is.mode, (uintmax_t)object->is.links, (uintmax_t)object->is.size);
}

/* A name in a directory, and what it leads to. */
struct spot {
    struct object *directory, *object;
    uint64_t *entry;
    uint64_t parent;
    const char *name;
};

static struct spot pick_spot(struct worker *worker)
{
    struct object *directory = pick(worker, S_IFDIR);
    unsigned index = below(worker, NAMES);

    if (!directory || !directory->is.links)
        directory = worker->model.objects;
    uint64_t *entry = &directory->is.children[index];
    return (struct spot){directory, *entry ? model_find(&worker->model, *entry) : NULL, entry,
                         directory->is.id, model_name(index)};
}

/* Usually one that is taken. */
static struct spot pick_taken_spot(struct worker *worker)
{
    struct spot spot = pick_spot(worker);

    for (int tries = 0; !spot.object && tries < 4; tries++)
        spot = pick_spot(worker);
    return spot;
}

static bool is_directory(const struct object *object)
{
    return object && S_ISDIR(object->is.mode);
}

static bool has_children(const struct object *object)
{
    static const uint64_t NONE[NAMES];
    return memcmp(object->is.children, NONE, sizeof NONE) != 0;
}

/* Makes the name lead to another object, or to none. Only the directory's own links change. */
static void repoint(const struct spot *spot, struct object *object)
{
    spot->directory->is.links += is_directory(object) - is_directory(spot->object);
    spot->directory->is.stamp = 0;
    *spot->entry = object ? object->is.id : 0;
    if (is_directory(object))
        object->is.parent = spot->parent;
}

static void drop_link(struct object *object)
{
    object->is.links = is_directory(object) ? 0 : object->is.links - 1;
    if (!object->is.links && !object->held)
        object_clear(object);
}

static void make_of_type(struct worker *worker, uint32_t type)
{
    struct object *object = model_find(&worker->model, 0);
    struct spot spot = pick_spot(worker);
    struct creation creation = {.mode = type | 0755, .uid = below(worker, 1000)};
    struct inode inode;

    creation.target = type == S_IFLNK ? model_name(below(worker, NAMES)) : NULL;
    if (!object || !GIVES(fs_make(worker->fs, spot.parent, spot.name, &creation, &inode),
                          spot.object ? -EEXIST : 0))
        return;
    fs_forget(worker->fs, inode.id, 1);

    object->is = (struct facts){
        .id = inode.id, .mode = creation.mode, .uid = creation.uid, .links = 1 + (type == S_IFDIR)};
    if (creation.target)
        put(object, 0, strlen(creation.target), (const uint8_t *)creation.target);
    note_contents(object);
    repoint(&spot, object);
    check_inode(object, &inode);
}

static void do_make(struct worker *worker)
{
    static const uint32_t TYPES[] = {S_IFREG, S_IFREG, S_IFREG, S_IFREG,
                                     S_IFDIR, S_IFDIR, S_IFLNK, S_IFIFO};
    make_of_type(worker, TYPES[below(worker, LENGTH(TYPES))]);
}

static void do_make_nameless(struct worker *worker)
{
    struct object *object = model_find(&worker->model, 0);
    struct creation creation = {.mode = S_IFREG | 0600};
    struct inode inode;

    if (!object ||
        !GIVES(fs_make(worker->fs, pick_spot(worker).parent, NULL, &creation, &inode), 0))
        return;
    object->is = (struct facts){.id = inode.id, .mode = creation.mode};
    object->held = object->linkable = true;
    note_contents(object);
    check_inode(object, &inode);
}

static void do_link(struct worker *worker)
{
    struct object *object = pick(worker, ANY_TYPE);
    struct spot spot = pick_spot(worker);
    struct inode inode;
    int expected = spot.object                            ? -EEXIST
                   : is_directory(object)                 ? -EPERM
                   : object->is.links || object->linkable ? 0
                                                          : -ENOENT;

    if (!GIVES(fs_link(worker->fs, object->is.id, spot.parent, spot.name, &inode), expected))
        return;
    fs_forget(worker->fs, inode.id, 1);
    object->is.links++;
    object->linkable = false;
    repoint(&spot, object);
    check_inode(object, &inode);
}

/* Why an object cannot be removed by rmdir(), or else by unlink(). */
static int removal_error(const struct object *object, bool directory)
{
    if (is_directory(object) != directory)
        return directory ? -ENOTDIR : -EISDIR;
    return has_children(object) ? -ENOTEMPTY : 0;
}

static void do_unlink(struct worker *worker)
{
    struct spot spot = pick_taken_spot(worker);
    bool directory = is_directory(spot.object) != (below(worker, 8) == 0);

    if (GIVES(fs_unlink(worker->fs, spot.parent, spot.name, directory),
              spot.object ? removal_error(spot.object, directory) : -ENOENT) &&
        spot.object) {
        repoint(&spot, NULL);
        drop_link(spot.object);
    }
}

static bool contains(struct worker *worker, const struct object *outer, const struct object *inner)
{
    while (inner != outer && inner->is.parent)
        inner = model_find(&worker->model, inner->is.parent);
    return inner == outer;
}

static int rename_error(struct worker *worker, const struct spot *from, const struct spot *to,
                        unsigned flags)
{
    if (!from->object || (flags == RENAME_EXCHANGE && !to->object))
        return -ENOENT;
    if (flags == RENAME_NOREPLACE && to->object)
        return -EEXIST;
    if (from->object == to->object)
        return 0;
    if (contains(worker, from->object, to->directory))
        return -EINVAL;
    if (flags == RENAME_EXCHANGE)
        return contains(worker, to->object, from->directory) ? -EINVAL : 0;
    return to->object ? removal_error(to->object, is_directory(from->object)) : 0;
}

static void do_rename(struct worker *worker)
{
    static const unsigned FLAGS[] = {0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE};
    struct spot from = pick_taken_spot(worker), to = pick_spot(worker);
    unsigned flags = FLAGS[below(worker, LENGTH(FLAGS))];

    if (!GIVES(fs_rename(worker->fs, from.parent, from.name, to.parent, to.name, flags),
               rename_error(worker, &from, &to, flags)) ||
        from.object == to.object)
        return;
    repoint(&from, flags == RENAME_EXCHANGE ? to.object : NULL);
    repoint(&to, from.object);
    if (to.object && flags != RENAME_EXCHANGE)
        drop_link(to.object);
}

/* Only a lookup tells the whiteout's number, so that must not fail. */
static void do_whiteout(struct worker *worker)
{
    struct spot from = pick_taken_spot(worker), to = pick_spot(worker);
    struct object *whiteout = model_find(&worker->model, 0);
    struct inode inode;

    if (!whiteout || worker->habits.forgiving ||
        !GIVES(fs_rename_over_whiteout(worker->fs, from.parent, from.name, to.parent, to.name, 0, 7,
                                       0),
               rename_error(worker, &from, &to, 0)) ||
        from.object == to.object)
        return;
    must(fs_lookup(worker->fs, from.parent, from.name, &inode));
    fs_forget(worker->fs, inode.id, 1);
    whiteout->is = (struct facts){.id = inode.id, .mode = S_IFCHR, .uid = 7, .links = 1};
    note_contents(whiteout);
    check_inode(whiteout, &inode);
    repoint(&from, whiteout);
    repoint(&to, from.object);
    if (to.object)
        drop_link(to.object);
}

/* Opens or closes. */
static void do_hold(struct worker *worker)
{
    struct spot spot = pick_taken_spot(worker);
    struct object *other = pick(worker, ANY_TYPE);
    struct inode inode;

    if (other->held) {
        fs_forget(worker->fs, other->is.id, 1);
        other->held = false;
        if (!other->is.links)
            object_clear(other);
    } else if (GIVES(fs_lookup(worker->fs, spot.parent, spot.name, &inode),
                     spot.object ? 0 : -ENOENT) &&
               spot.object) {
        check_inode(spot.object, &inode);
        if (spot.object->held)
            fs_forget(worker->fs, inode.id, 1);
        spot.object->held = true;
    }
}

static void do_getattr(struct worker *worker)
{
    struct object *object = pick(worker, ANY_TYPE);
    struct inode inode;

    if (GIVES(fs_getattr(worker->fs, object->is.id, &inode), 0))
        check_inode(object, &inode);
}

static void do_setattr(struct worker *worker)
{
    struct object *object = pick(worker, ANY_TYPE);
    uint64_t stamp = 1 + below(worker, LATEST_STAMP * SECOND - 1);
    struct inode inode = {.mtime = {stamp / SECOND, stamp % SECOND}};
    uint32_t mode = inode.mode = (object->is.mode & S_IFMT) | below(worker, ACCESSPERMS + 1);
    uint32_t uid = inode.uid = below(worker, UINT32_MAX);

    if (!GIVES(fs_setattr(worker->fs, object->is.id, SET_MODE | SET_UID | SET_MTIME, &inode), 0))
        return;
    object->is.mode = mode;
    object->is.uid = uid;
    object->is.stamp = stamp;
    check_inode(object, &inode);
}

static void do_xattr(struct worker *worker)
{
    struct object *object = pick(worker, ANY_TYPE);
    unsigned index = below(worker, XATTRS);
    const char *name = model_xattr_name(index);
    uint64_t *sum = &object->is.xattrs[index];
    size_t length = pick_size(worker, below(worker, 16) ? 200 : XATTR_SIZE_MAX) - 1;

    if (below(worker, 2)) {
        if (GIVES(fs_removexattr(worker->fs, object->is.id, name), *sum ? 0 : -ENODATA))
            *sum = 0;
    } else if (GIVES(fs_setxattr(worker->fs, object->is.id, name, noise(worker, length), length, 0),
                     0)) {
        *sum = sum_of(worker->scratch, length);
    }
}

void operation_write(struct worker *worker, struct object *file, size_t length)
{
    length = MIN(length, longest(worker, file));
    uint64_t offset = pick_offset(worker, file, length);

    if (length &&
        GIVES(fs_write(worker->fs, file->is.id, offset, length, noise(worker, length), 0), length))
        put(file, offset, length, worker->scratch);
}

struct object *operation_find_file(struct worker *worker)
{
    struct object *file = pick(worker, S_IFREG);

    if (!file && below(worker, 2))
        make_of_type(worker, S_IFREG);
    else if (!file)
        do_unlink(worker);
    return file;
}

static void do_write(struct worker *worker, struct object *file)
{
    operation_write(worker, file, pick_size(worker, LONGEST_WRITE));
}

static void do_read(struct worker *worker, struct object *file)
{
    uint64_t length = pick_size(worker, LONGEST_WRITE), offset = below(worker, file->is.size + 9);
    uint64_t expected = MIN(length, excess(file->is.size, offset));

    if (GIVES(fs_read(worker->fs, file->is.id, offset, length, worker->scratch, 0), expected))
        expect(!expected || memcmp(worker->scratch, file->bytes + offset, expected) == 0,
               "inode %ju has wrong bytes among the %ju at %ju", (uintmax_t)file->is.id,
               (uintmax_t)expected, (uintmax_t)offset);
}

void operation_truncate(struct worker *worker, struct object *file, uint64_t size)
{
    struct inode inode = {.size = size};

    if (!GIVES(fs_setattr(worker->fs, file->is.id, SET_SIZE, &inode), 0))
        return;
    object_resize(file, size);
    note_contents(file);
    check_inode(file, &inode);
}

static void do_truncate(struct worker *worker, struct object *file)
{
    operation_truncate(worker, file,
                       below(worker, MIN(file->is.size + 30000, longest(worker, file))));
}

static void do_punch(struct worker *worker, struct object *file)
{
    uint64_t length = pick_size(worker, LONGEST_WRITE), offset = pick_offset(worker, file, length);
    bool grows = offset + length <= longest(worker, file) && below(worker, 2);
    int mode = grows ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;

    if (!GIVES(fs_fallocate(worker->fs, file->is.id, mode, offset, length), 0))
        return;
    if (!grows) {
        offset = MIN(offset, file->is.size);
        length = MIN(length, file->is.size - offset);
    }
    put(file, offset, length, memset(worker->scratch, 0, length));
}

/* The model does not know where the holes are, only that they hold zeros. */
static void do_seek(struct worker *worker, struct object *file)
{
    uint64_t size = file->is.size, offset = below(worker, size);
    int64_t data = fs_seek(worker->fs, file->is.id, offset, SEEK_DATA);

    if (data == -ENXIO)
        data = size;
    if (!GIVES(data, clamp(data, offset, size)))
        return;
    for (uint64_t at = offset; at < (uint64_t)data; at++)
        expect(!file->bytes[at], "SEEK_DATA in inode %ju passes over data", (uintmax_t)file->is.id);
    if ((uint64_t)data == size)
        return;

    int64_t hole = fs_seek(worker->fs, file->is.id, data, SEEK_HOLE);
    if (GIVES(hole, clamp(hole, data + 1, size)))
        expect((uint64_t)hole == size || !file->bytes[hole], "SEEK_HOLE in inode %ju finds data",
               (uintmax_t)file->is.id);
}

static void do_copy(struct worker *worker, struct object *to)
{
    struct object *from = pick(worker, S_IFREG);
    if (!from)
        return;

    uint64_t source = below(worker, 2) ? below(worker, from->is.size) : 0;
    uint64_t length = below(worker, 2) ? pick_size(worker, LONGEST_WRITE) : LONGEST_WRITE;
    length = MIN(MIN(length, from->is.size - source), longest(worker, to));
    uint64_t offset = pick_offset(worker, to, length);
    if (from == to)
        length = MIN(length, MAX(source, offset) - MIN(source, offset));
    if (!length)
        return;

    int64_t done = fs_copy_part(worker->fs, from->is.id, source, to->is.id, offset, length);
    if (GIVES(done, clamp(done, 1, length)))
        put(to, offset, done, memcpy(worker->scratch, from->bytes + source, done));
}

static void change_compression(struct worker *worker)
{
    static const unsigned LEVELS[] = {0, 1, 1, 3, LEVEL_INHERITED};
    struct object *object = pick(worker, S_IFREG);

    if (!object || below(worker, 2))
        object = pick(worker, S_IFDIR);
    unsigned level = LEVELS[below(worker, LENGTH(LEVELS) - !is_directory(object))];
    GIVES(compression_set(worker->fs, object->is.id, level), 0);
}

static const struct operation {
    unsigned weight;
    void (*on_names)(struct worker *worker);
    void (*on_file)(struct worker *worker, struct object *file);
} OPERATIONS[] = {
    {30, NULL, do_write},  {16, NULL, do_read}, {3, NULL, do_truncate}, {3, NULL, do_punch},
    {2, NULL, do_seek},    {8, NULL, do_copy},  {11, do_make, NULL},    {7, do_unlink, NULL},
    {8, do_rename, NULL},  {2, do_link, NULL},  {5, do_hold, NULL},     {3, do_getattr, NULL},
    {4, do_setattr, NULL}, {4, do_xattr, NULL}, {1, do_whiteout, NULL}, {1, do_make_nameless, NULL},
};

void operation_any(struct worker *worker)
{
    const struct operation *choice = OPERATIONS;

    if (rig_variant() & RIG_COMPRESSED && below(worker, 50) == 0) {
        change_compression(worker);
        return;
    }
    for (unsigned i = 0, total = 0; i < LENGTH(OPERATIONS); i++)
        if (below(worker, total += OPERATIONS[i].weight) < OPERATIONS[i].weight)
            choice = &OPERATIONS[i];

    struct object *file = pick(worker, S_IFREG);
    if (choice->on_names)
        choice->on_names(worker);
    else if (file)
        choice->on_file(worker, file);
    else
        make_of_type(worker, S_IFREG);
}
