/*
 * Shows the pages to SQLite as its one database file. SQLite keeps its rollback journal in memory,
 * and its own commits only reach the overlay: durability is the pool's business.
 *
 * A read that misses fails with SQLITE_IOERR_READ. SQLite then drops that one page from its cache,
 * and rolls the whole transaction back from memory, with no further read. Only a failed write or
 * rollback would make it empty its cache. A milder code, such as SQLITE_BUSY, would leave the
 * statement's half-made changes in the transaction.
 */
#pragma once

#include <sqlite3.h>

#include "backend/catalog/pages.h"

struct vfs {
    sqlite3_vfs base; /* first, so that callbacks find the rest */
    char name[40];
    struct pages *pages;
    struct attempt *attempt; /* of whoever holds the lock, or NULL */
    int error;               /* of the last read or write that failed */
    uint64_t writes;         /* counts changes to the pages */
    atomic_uint free_pages;  /* as SQLite's header says, after the last transaction */
};

int vfs_register(struct vfs *vfs, struct pages *pages);
void vfs_unregister(struct vfs *vfs);
