#include "tools/clone_tree.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <linux/limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/table.h"
#include "base/util.h"
#include "fs/acl.h"
#include "fs/compression.h"
#include "tools/output.h"

#define SECTOR_BYTES 512 /* the unit of st_blocks */

struct cloning {
    size_t source_length;
    const char *target;
    ino_t top;           /* the target's inode, once it is made */
    struct table linked; /* from an inode with several names to the path of its copy */
    struct clone_report report;
};

static int outcome_of(long result)
{
    return result < 0 ? -errno : 0;
}

static int share_contents(int from, int to, const struct stat *status)
{
    bool sparse = status->st_blocks * SECTOR_BYTES < status->st_size;

    for (off_t at = 0; at < status->st_size;) {
        off_t start = sparse ? lseek(from, at, SEEK_DATA) : at;
        if (start < 0)
            return errno == ENXIO ? outcome_of(ftruncate(to, status->st_size)) : -errno;

        at = start;
        ssize_t done = copy_file_range(from, &start, to, &at, excess(status->st_size, at), 0);
        if (done <= 0)
            return outcome_of(done);
    }
    return 0;
}

/* The attributes that the copy gets must be those of the file that it reads. */
static int check_unchanged(int file, const struct stat *seen)
{
    struct stat status;

    if (fstat(file, &status) < 0)
        return -errno;
    return status.st_dev == seen->st_dev && status.st_ino == seen->st_ino ? 0 : -ESTALE;
}

/* Files share bytes only under one policy. A daemon that knows no compression has none to copy. */
static int copy_compression(const char *source, const char *target)
{
    struct level_name wanted = {""}, present = {""};

    lgetxattr(source, COMPRESSION_XATTR, wanted.text, sizeof wanted.text - 1);
    lgetxattr(target, COMPRESSION_XATTR, present.text, sizeof present.text - 1);
    if (!*wanted.text || strcmp(wanted.text, present.text) == 0)
        return 0;
    return outcome_of(lsetxattr(target, COMPRESSION_XATTR, wanted.text, strlen(wanted.text), 0));
}

static int make_from(int from, const FTSENT *source, const char *target)
{
    int to = open(target, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (to < 0)
        return -errno;

    int result =
        copy_compression(source->fts_path, target) ?: share_contents(from, to, source->fts_statp);
    close(to);
    if (result < 0)
        unlink(target);
    return result;
}

static int make_file(const FTSENT *source, const char *target)
{
    int from = open(source->fts_path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (from < 0)
        return -errno;

    int result = check_unchanged(from, source->fts_statp) ?: make_from(from, source, target);
    close(from);
    return result;
}

static int make_symlink(const FTSENT *source, const char *target)
{
    char text[PATH_MAX];
    ssize_t length = readlink(source->fts_path, text, sizeof text - 1);
    if (length < 0)
        return -errno;

    text[length] = '\0';
    return outcome_of(symlink(text, target));
}

/* Until it has its attributes, nobody else may use it. */
static int make(const FTSENT *source, const char *target)
{
    const struct stat *status = source->fts_statp;

    switch (status->st_mode & S_IFMT) {
    case S_IFREG:
        return make_file(source, target);
    case S_IFDIR:
        return outcome_of(mkdir(target, S_IRWXU)) ?: copy_compression(source->fts_path, target);
    case S_IFLNK:
        return make_symlink(source, target);
    default:
        return outcome_of(
            mknod(target, (status->st_mode & S_IFMT) | S_IRUSR | S_IWUSR, status->st_rdev));
    }
}

/* The top may have inherited ACLs from its directory, and would pass them on. */
static int make_top(struct cloning *cloning, const FTSENT *source)
{
    struct stat status;
    int result = make(source, cloning->target);
    if (result < 0 || (result = outcome_of(lstat(cloning->target, &status))) < 0)
        return result;

    cloning->top = status.st_ino;
    if (S_ISLNK(status.st_mode))
        return 0;
    lremovexattr(cloning->target, ACL_ACCESS);
    lremovexattr(cloning->target, ACL_DEFAULT);
    return outcome_of(chmod(cloning->target, S_IRWXU));
}

static int copy_xattr(const char *source, const char *target, const char *name)
{
    static char value[XATTR_SIZE_MAX];
    ssize_t length = lgetxattr(source, name, value, sizeof value);
    if (length < 0)
        return errno == ENODATA ? 0 : -errno;

    /* Like its owner, a file's capabilities and labels are not everybody's to give. */
    int result = outcome_of(lsetxattr(target, name, value, length, 0));
    return result == -EPERM && strncmp(name, "security.", strlen("security.")) == 0 ? 0 : result;
}

/* The ACL goes last, since it may take away the right to set the others. */
static int copy_xattrs(const char *source, const char *target)
{
    static char names[XATTR_LIST_MAX];
    ssize_t length = llistxattr(source, names, sizeof names);
    int result = outcome_of(length);
    bool has_acl = false;

    for (char *name = names; result == 0 && name < names + length; name += strlen(name) + 1) {
        if (strcmp(name, ACL_ACCESS) == 0)
            has_acl = true;
        else
            result = copy_xattr(source, target, name);
    }
    return result == 0 && has_acl ? copy_xattr(source, target, ACL_ACCESS) : result;
}

/* Who may not give the copy away keeps it, and it then runs with nobody's privileges. */
static int copy_owner(const struct stat *status, const char *target, mode_t *mode)
{
    if (lchown(target, status->st_uid, status->st_gid) == 0)
        return 0;
    if (errno != EPERM)
        return -errno;

    *mode &= ~(S_ISUID | S_ISGID);
    return lchown(target, -1, status->st_gid) == 0 || errno == EPERM ? 0 : -errno;
}

static int copy_attributes(const FTSENT *source, const char *target)
{
    const struct stat *status = source->fts_statp;
    const struct timespec times[] = {status->st_atim, status->st_mtim};
    mode_t mode = status->st_mode & ALLPERMS;

    int result = outcome_of(utimensat(AT_FDCWD, target, times, AT_SYMLINK_NOFOLLOW));
    if (result < 0 || (result = copy_owner(status, target, &mode)) < 0 ||
        (result = copy_xattrs(source->fts_path, target)) < 0 || S_ISLNK(status->st_mode))
        return result;
    return outcome_of(fchmodat(AT_FDCWD, target, mode, AT_SYMLINK_NOFOLLOW));
}

static int remember_link(struct cloning *cloning, ino_t inode, const char *target)
{
    struct table_entry *entry = table_insert(&cloning->linked, inode);
    return entry && (entry->value = strdup(target)) ? 0 : -ENOMEM;
}

/* Anything but a directory. */
static int clone_leaf(struct cloning *cloning, const FTSENT *source, const char *target)
{
    const struct stat *status = source->fts_statp;
    const char *first = table_get(&cloning->linked, status->st_ino);
    if (first)
        return outcome_of(link(first, target));

    int result = source->fts_level ? make(source, target) : make_top(cloning, source);
    if (result < 0 || (result = copy_attributes(source, target)) < 0)
        return result;
    if (S_ISREG(status->st_mode))
        cloning->report.bytes += MIN(status->st_size, status->st_blocks * SECTOR_BYTES);
    return status->st_nlink > 1 ? remember_link(cloning, status->st_ino, target) : 0;
}

static int enter_directory(struct cloning *cloning, FTSENT *source, const char *target)
{
    /* A second mount of the pool can hide from the paths that the target lies in the source. */
    if (source->fts_statp->st_ino == cloning->top)
        return -ELOOP;

    int result = source->fts_level ? make(source, target) : make_top(cloning, source);
    source->fts_number = result == 0;
    cloning->report.directories += result == 0;
    return result;
}

static int visit(struct cloning *cloning, FTSENT *source, const char *target)
{
    int result;

    switch (source->fts_info) {
    case FTS_D:
        return enter_directory(cloning, source, target);
    case FTS_DP:
        return source->fts_number ? copy_attributes(source, target) : 0;
    case FTS_DC:
        return -ELOOP;
    case FTS_DNR:
    case FTS_ERR:
    case FTS_NS:
        return -source->fts_errno;
    default:
        result = clone_leaf(cloning, source, target);
        cloning->report.files += result == 0;
        return result;
    }
}

static void note_failure(struct cloning *cloning, const char *source, const char *target, int error)
{
    complain(0, "cannot clone %s to %s: %s", source, target, strerror(error));
    cloning->report.failures++;
}

/* False if nothing more would work. */
static bool clone_entry(struct cloning *cloning, FTS *walk, FTSENT *source)
{
    const char *rest = source->fts_path + cloning->source_length;
    char *target;

    if (asprintf(&target, "%s%s%s", cloning->target, *rest && *rest != '/' ? "/" : "", rest) < 0) {
        note_failure(cloning, source->fts_path, cloning->target, ENOMEM);
        return false;
    }
    int result = visit(cloning, source, target);
    if (result < 0)
        note_failure(cloning, source->fts_path, target, -result);
    if (result < 0 && source->fts_info == FTS_D)
        fts_set(walk, source, FTS_SKIP);
    free(target);
    return result != -ENOSPC && result != -EROFS && result != -ENOTCONN;
}

struct clone_report clone_tree(char *source, const char *target)
{
    struct cloning cloning = {.source_length = strlen(source), .target = target};
    FTS *walk = fts_open((char *[]){source, NULL}, FTS_PHYSICAL | FTS_NOCHDIR | FTS_XDEV, NULL);
    FTSENT *entry = NULL;

    umask(0);
    while (walk && (entry = fts_read(walk)) && clone_entry(&cloning, walk, entry))
        ;
    if (!entry && errno)
        note_failure(&cloning, source, target, errno);

    if (walk)
        fts_close(walk);
    for (size_t i = 0; i < cloning.linked.capacity; i++)
        free(cloning.linked.entries[i].value);
    table_clear(&cloning.linked);
    return cloning.report;
}
