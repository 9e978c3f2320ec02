#include "backend/catalog/vfs.h"

#include <stdio.h>

struct file {
    sqlite3_file base;
    struct vfs *vfs;
};

static struct vfs *vfs_of(sqlite3_file *file)
{
    return ((struct file *)file)->vfs;
}

/* In SQLite's file format, the length of the free list is a big-endian u32 at byte 36. */
static void note_header(struct vfs *vfs, const uint8_t *page)
{
    uint32_t big;

    memcpy(&big, page + 36, sizeof big);
    vfs->free_pages = be32toh(big);
}

static int file_read(sqlite3_file *file, void *out, int length, sqlite3_int64 offset)
{
    struct vfs *vfs = vfs_of(file);
    size_t within = offset % BLOCK_BYTES;
    uint8_t page[BLOCK_BYTES];

    if (within + length > BLOCK_BYTES)
        return SQLITE_CORRUPT;
    if (offset / BLOCK_BYTES >= pages_count(vfs->pages)) {
        memset(out, 0, length);
        return SQLITE_IOERR_SHORT_READ;
    }

    bool whole = length == BLOCK_BYTES;
    int result = pages_try_read(vfs->pages, vfs->attempt, offset / BLOCK_BYTES, whole ? out : page);
    if (result < 0) {
        vfs->error = result == MISSED ? vfs->error : result;
        return SQLITE_IOERR_READ;
    }
    if (offset < BLOCK_BYTES)
        note_header(vfs, whole ? out : page);
    if (!whole)
        memcpy(out, page + within, length);
    return SQLITE_OK;
}

/* Byte 20 says how much of each page SQLite leaves alone. With too little, rows would be lost. */
static bool may_write(const struct vfs *vfs, const uint8_t *page, int length, sqlite3_int64 offset)
{
    return length == BLOCK_BYTES && offset % BLOCK_BYTES == 0 &&
           (offset != 0 || page[20] >= pages_reserved_bytes(vfs->pages));
}

static int file_write(sqlite3_file *file, const void *bytes, int length, sqlite3_int64 offset)
{
    struct vfs *vfs = vfs_of(file);
    int result = may_write(vfs, bytes, length, offset)
                     ? pages_write(vfs->pages, offset / BLOCK_BYTES, bytes)
                     : -EUCLEAN;
    vfs->writes++;
    if (result == 0 && offset == 0)
        note_header(vfs, bytes);
    if (result == 0)
        return SQLITE_OK;
    vfs->error = result;
    return SQLITE_IOERR_WRITE;
}

static int file_truncate(sqlite3_file *file, sqlite3_int64 size)
{
    vfs_of(file)->writes++;
    pages_truncate(vfs_of(file)->pages, size / BLOCK_BYTES);
    return SQLITE_OK;
}

static int file_size(sqlite3_file *file, sqlite3_int64 *size)
{
    *size = (sqlite3_int64)pages_count(vfs_of(file)->pages) * BLOCK_BYTES;
    return SQLITE_OK;
}

static int file_close(sqlite3_file *file)
{
    (void)file;
    return SQLITE_OK;
}

/* Syncing, locking and unlocking. */
static int file_agree(sqlite3_file *file, int how)
{
    (void)file, (void)how;
    return SQLITE_OK;
}

static int file_is_reserved(sqlite3_file *file, int *reserved)
{
    (void)file;
    *reserved = false;
    return SQLITE_OK;
}

static int file_control(sqlite3_file *file, int operation, void *argument)
{
    (void)file, (void)operation, (void)argument;
    return SQLITE_NOTFOUND;
}

static int file_sector_size(sqlite3_file *file)
{
    (void)file;
    return BLOCK_BYTES;
}

static int file_characteristics(sqlite3_file *file)
{
    (void)file;
    return SQLITE_IOCAP_POWERSAFE_OVERWRITE;
}

static const sqlite3_io_methods METHODS = {
    .iVersion = 1,
    .xClose = file_close,
    .xRead = file_read,
    .xWrite = file_write,
    .xTruncate = file_truncate,
    .xSync = file_agree,
    .xFileSize = file_size,
    .xLock = file_agree,
    .xUnlock = file_agree,
    .xCheckReservedLock = file_is_reserved,
    .xFileControl = file_control,
    .xSectorSize = file_sector_size,
    .xDeviceCharacteristics = file_characteristics,
};

static int vfs_open(sqlite3_vfs *vfs, const char *name, sqlite3_file *file, int flags, int *granted)
{
    sqlite3_vfs *standard = vfs->pAppData;

    /* Only a temporary file has no name. */
    if (!name)
        return standard->xOpen(standard, NULL, file, flags, granted);
    file->pMethods = NULL;
    if (!(flags & SQLITE_OPEN_MAIN_DB))
        return SQLITE_CANTOPEN;

    *(struct file *)file = (struct file){{&METHODS}, (struct vfs *)vfs};
    if (granted)
        *granted = flags;
    return SQLITE_OK;
}

static int vfs_delete(sqlite3_vfs *vfs, const char *name, int sync)
{
    (void)vfs, (void)name, (void)sync;
    return SQLITE_OK;
}

static int vfs_access(sqlite3_vfs *vfs, const char *name, int flags, int *exists)
{
    (void)vfs, (void)name, (void)flags;
    *exists = false;
    return SQLITE_OK;
}

static int vfs_full_name(sqlite3_vfs *vfs, const char *name, int size, char *out)
{
    (void)vfs;
    snprintf(out, size, "%s", name);
    return SQLITE_OK;
}

/* Statistics would put a process-wide lock around every allocation. */
static void configure_sqlite(void)
{
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
}

int vfs_register(struct vfs *vfs, struct pages *pages)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, configure_sqlite);

    /* The default VFS lends its clock, its randomness and its temporary files. */
    sqlite3_vfs *standard = sqlite3_vfs_find(NULL);
    if (!standard)
        return -ENOMEM;

    snprintf(vfs->name, sizeof vfs->name, "mendfs-%p", (void *)vfs);
    vfs->pages = pages;
    vfs->base = (sqlite3_vfs){
        .iVersion = 1,
        .szOsFile = MAX((int)sizeof(struct file), standard->szOsFile),
        .mxPathname = 64,
        .zName = vfs->name,
        .pAppData = standard,
        .xOpen = vfs_open,
        .xDelete = vfs_delete,
        .xAccess = vfs_access,
        .xFullPathname = vfs_full_name,
        .xRandomness = standard->xRandomness,
        .xSleep = standard->xSleep,
        .xCurrentTime = standard->xCurrentTime,
    };
    return sqlite3_vfs_register(&vfs->base, false) == SQLITE_OK ? 0 : -ENOMEM;
}

void vfs_unregister(struct vfs *vfs)
{
    if (vfs->pages)
        sqlite3_vfs_unregister(&vfs->base);
}
