/*
 * Shows the pages to SQLite as its one database file. SQLite keeps its rollback journal in memory,
 * and its own commits only reach the overlay: durability is the pool's business.
 */
#pragma once

#include <sqlite3.h>

#include "backend/catalog/pages.h"

struct vfs {
    sqlite3_vfs base; /* first, so that callbacks find the rest */
    char name[40];
    struct pages *pages;
    int error;              /* of the last read or write that failed */
    uint64_t writes;        /* counts changes to the pages */
    atomic_uint free_pages; /* as SQLite's header says, after the last transaction */
};

int vfs_register(struct vfs *vfs, struct pages *pages);
void vfs_unregister(struct vfs *vfs);
