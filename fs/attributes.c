/* An inode's attributes, plain and extended. Access control lists tie the two together. */
#include <sys/xattr.h>

#include "fs/acl.h"
#include "fs/deletion.h"
#include "fs/internal.h"
#include "fs/policy.h"
#include "fs/protection.h"
#include "fs/tables/xattr.h"

int fs_getattr(struct fs *fs, uint64_t id, struct inode *out)
{
    return CATALOG_LOCKED(fs->catalog, inode_get(fs->catalog, id, out));
}

/* Returns the length, or 0 if the inode has no such list. The caller frees `*out`. */
static int load_acl(struct fs *fs, const struct inode *inode, const char *name, void **out)
{
    *out = NULL;
    int length = inode->flags & INODE_XATTRS ? xattr_get(fs->catalog, inode->id, name, NULL, 0) : 0;
    if (length <= 0)
        return length == -ENODATA ? 0 : length;
    if (!(*out = malloc(length)))
        return -ENOMEM;

    length = xattr_get(fs->catalog, inode->id, name, *out, length);
    return length >= 0 && !acl_is_valid(*out, length) ? -EUCLEAN : length;
}

static int store_xattr(struct fs *fs, struct inode *inode, const char *name, const void *value,
                       size_t length)
{
    inode->flags |= INODE_XATTRS;
    return xattr_set(fs->catalog, inode->id, name, value, length);
}

int permissions_inherit(struct fs *fs, const struct inode *parent, struct inode *inode,
                        uint32_t umask)
{
    void *acl;
    int length = load_acl(fs, parent, ACL_DEFAULT, &acl), result = MIN(length, 0);

    if (length == 0)
        inode->mode &= ~(umask & ACCESSPERMS);
    if (length > 0 && S_ISDIR(inode->mode))
        result = store_xattr(fs, inode, ACL_DEFAULT, acl, length);
    if (length > 0 && result == 0) {
        inode->mode &= acl_permissions(acl, length) | ~ACCESSPERMS;
        acl_set_permissions(acl, length, inode->mode);
        if (acl_is_extended(acl, length))
            result = store_xattr(fs, inode, ACL_ACCESS, acl, length);
    }
    free(acl);
    return result;
}

static int set_mode(struct fs *fs, struct inode *inode, uint32_t mode)
{
    void *acl;
    int result = load_acl(fs, inode, ACL_ACCESS, &acl);

    inode->mode = (inode->mode & S_IFMT) | (mode & ALLPERMS);
    if (result > 0) {
        acl_set_permissions(acl, result, mode);
        result = store_xattr(fs, inode, ACL_ACCESS, acl, result);
    }
    free(acl);
    return result;
}

static int set_size(struct fs *fs, struct inode *inode, uint64_t size, struct timespec now)
{
    bool shrinks = size < inode->size;

    if (size > MAX_FILE_BYTES)
        return -EFBIG;
    if (!shrinks)
        pool_confine(fs->pool, INTENT_ALTER);
    inode->size = size;
    inode->mtime = now;
    return shrinks ? deletion_trim(fs->stripes, inode) : 0;
}

static struct timespec time_or(struct timespec time, struct timespec now)
{
    return time.tv_nsec == UTIME_NOW ? now : time;
}

static int set_attributes(struct fs *fs, struct inode *inode, unsigned which,
                          const struct inode *wanted)
{
    struct timespec now = inode->ctime = inode_now();
    int result = which & SET_SIZE ? set_size(fs, inode, wanted->size, now) : 0;

    if (which & SET_UNPRIVILEGED)
        inode_drop_privileges(inode);
    if (which & SET_OUTSIDER && !S_ISDIR(inode->mode))
        inode->mode &= ~S_ISGID;
    if (result == 0 && which & SET_MODE)
        result = set_mode(fs, inode, wanted->mode);
    if (which & SET_UID)
        inode->uid = wanted->uid;
    if (which & SET_GID)
        inode->gid = wanted->gid;
    if (which & SET_ATIME)
        inode->atime = time_or(wanted->atime, now);
    if (which & SET_MTIME)
        inode->mtime = time_or(wanted->mtime, now);
    return result < 0 ? result : inode_update(fs->catalog, inode);
}

/* An append-only file may be touched, and lose its privileges before a write. */
static int may_set(const struct inode *inode, unsigned which, const struct inode *wanted)
{
    unsigned asked = which & ~(SET_UNPRIVILEGED | SET_OUTSIDER);
    bool touches = asked == (SET_ATIME | SET_MTIME) && wanted->atime.tv_nsec == UTIME_NOW &&
                   wanted->mtime.tv_nsec == UTIME_NOW;

    return !asked || touches ? may_add_to(inode) : may_alter(inode);
}

static int change_attributes(struct fs *fs, uint64_t id, unsigned which, const struct inode *wanted,
                             struct inode *out)
{
    int result =
        which & SET_SIZE ? file_get(fs, id, out) : inode_get_writable(fs->catalog, id, out);
    return result ?: may_set(out, which, wanted) ?: set_attributes(fs, out, which, wanted);
}

int fs_setattr(struct fs *fs, uint64_t id, unsigned which, struct inode *inode)
{
    enum intent intent = which & SET_SIZE ? INTENT_SHRINK : INTENT_ALTER;
    struct inode wanted = *inode;

    int result = FILE_CHANGE(fs, intent, id, change_attributes(fs, id, which, &wanted, inode));
    if (result == 0 && inode->flags & INODE_TRIMMING) {
        cleaner_note_deletion(fs->cleaner);
        inode->mapped = MIN(inode->mapped, inode->size);
    }
    return result;
}

static int protect(struct fs *fs, uint64_t id, uint32_t protections)
{
    struct inode inode;
    int result = inode_get_writable(fs->catalog, id, &inode);
    if (result < 0 || (inode.flags & INODE_PROTECTIONS) == protections)
        return result;
    if (!S_ISREG(inode.mode) && !S_ISDIR(inode.mode))
        return -EINVAL;

    /* A release that does not know the flags would not heed them. */
    if (!protections_exist(fs->catalog))
        catalog_count(fs->catalog, COUNTER_WRITE_FEATURES, WRITE_FEATURE_PROTECTIONS);
    inode.flags = (inode.flags & ~INODE_PROTECTIONS) | protections;
    inode.ctime = inode_now();
    return inode_update(fs->catalog, &inode);
}

/* Lifting them must work on a full pool, or the file could not be deleted. */
int fs_protect(struct fs *fs, uint64_t id, uint32_t protections)
{
    enum intent intent = protections ? INTENT_ALTER : INTENT_SHRINK;

    if (protections & ~INODE_PROTECTIONS)
        return -EINVAL;
    return FS_CHANGE(fs, intent, protect(fs, id, protections));
}

static int check_xattr_name(const char *name)
{
    static const char *const PREFIXES[] = {"user.", "trusted.", "security."};

    if (strlen(name) > XATTR_NAME_MAX)
        return -ERANGE;
    for (size_t i = 0; i < LENGTH(PREFIXES); i++)
        if (strncmp(name, PREFIXES[i], strlen(PREFIXES[i])) == 0)
            return name[strlen(PREFIXES[i])] ? 0 : -EINVAL;
    return strcmp(name, ACL_ACCESS) == 0 || strcmp(name, ACL_DEFAULT) == 0 ? 0 : -EOPNOTSUPP;
}

/* Removing a list that is not there succeeds, as on other filesystems. */
static int remove_xattr(struct fs *fs, const struct inode *inode, const char *name)
{
    int result = xattr_remove(fs->catalog, inode->id, name);
    return result == -ENODATA && strncmp(name, "system.", 7) == 0 ? 0 : result;
}

static int set_acl(struct fs *fs, struct inode *inode, const char *name, const void *acl,
                   size_t length, unsigned flags)
{
    if (!acl_is_valid(acl, length))
        return -EINVAL;
    if (strcmp(name, ACL_DEFAULT) == 0)
        return S_ISDIR(inode->mode) ? store_xattr(fs, inode, name, acl, length) : -EACCES;

    inode->mode &= ~(ACCESSPERMS | (flags & XATTR_OUTSIDER ? S_ISGID : 0));
    inode->mode |= acl_permissions(acl, length);
    return acl_is_extended(acl, length) ? store_xattr(fs, inode, name, acl, length)
                                        : remove_xattr(fs, inode, name);
}

static int set_xattr(struct fs *fs, struct inode *inode, const char *name, const void *value,
                     size_t length, unsigned flags)
{
    int found = xattr_get(fs->catalog, inode->id, name, NULL, 0);

    if (found < 0 && (found != -ENODATA || flags & XATTR_REPLACE))
        return found;
    if (found >= 0 && flags & XATTR_CREATE)
        return -EEXIST;

    /* No program could list more names than this. */
    int listed = found < 0 ? xattr_list(fs->catalog, inode->id, true, NULL, 0) : 0;
    if (listed < 0 || listed + strlen(name) >= XATTR_LIST_MAX)
        return listed < 0 ? listed : -ENOSPC;
    return strncmp(name, "system.", 7) == 0 ? set_acl(fs, inode, name, value, length, flags)
                                            : store_xattr(fs, inode, name, value, length);
}

static int note_xattr_change(struct fs *fs, struct inode *inode)
{
    inode->ctime = inode_now();
    return inode_update(fs->catalog, inode);
}

static int set_xattr_of(struct fs *fs, uint64_t id, const char *name, const void *value,
                        size_t length, unsigned flags)
{
    struct inode inode;
    int result = inode_get_writable(fs->catalog, id, &inode) ?: may_alter(&inode);
    if (result < 0)
        return result;

    result = set_xattr(fs, &inode, name, value, length, flags);
    return result < 0 ? result : note_xattr_change(fs, &inode);
}

int fs_setxattr(struct fs *fs, uint64_t id, const char *name, const void *value, size_t length,
                unsigned flags)
{
    struct inode inode;

    if (strcmp(name, COMPRESSION_XATTR) == 0)
        return fs_getattr(fs, id, &inode) ?: may_alter(&inode) ?: compression_set_xattr(fs, id, value, length, flags);

    int result = length > XATTR_SIZE_MAX ? -E2BIG : check_xattr_name(name);
    if (result < 0)
        return result;
    return FS_CHANGE(fs, INTENT_GROW, set_xattr_of(fs, id, name, value, length, flags));
}

static int remove_xattr_of(struct fs *fs, uint64_t id, const char *name)
{
    struct inode inode;
    int result = inode_get_writable(fs->catalog, id, &inode) ?: may_alter(&inode);
    if (result < 0)
        return result;

    result = remove_xattr(fs, &inode, name);
    return result < 0 ? result : note_xattr_change(fs, &inode);
}

int fs_removexattr(struct fs *fs, uint64_t id, const char *name)
{
    int result = check_xattr_name(name);
    if (result < 0)
        return result;
    return FS_CHANGE(fs, INTENT_SHRINK, remove_xattr_of(fs, id, name));
}

int fs_getxattr(struct fs *fs, uint64_t id, const char *name, void *out, size_t size)
{
    if (strcmp(name, POLICY_XATTR) == 0 || strcmp(name, COMPRESSION_XATTR) == 0)
        return policy_get_xattr(fs, id, name, out, size);

    int result = check_xattr_name(name);
    if (result < 0)
        return result;
    return CATALOG_LOCKED(fs->catalog, xattr_get(fs->catalog, id, name, out, size));
}

int fs_listxattr(struct fs *fs, uint64_t id, bool trusted, char *out, size_t size)
{
    return CATALOG_LOCKED(fs->catalog, xattr_list(fs->catalog, id, trusted, out, size));
}
