/*
 * Every lock in the product, outermost first, with what it is for. A thread that holds a lock may
 * wait only for those further down, and so never holds two of one kind. Debug builds check that.
 */
#pragma once

enum lock_rank {
    LOCK_UNNAMED, /* a zeroed lock, which counts as LOCK_SERVICE */

    /* These may be held while waiting for a node. */
    LOCK_REFRESH, /* one rollback or update of the kernel's caches, then the writes it holds back */
    LOCK_WRITEBACK,   /* one collection of the kernel's dirty pages at a time */
    LOCK_POLICY,      /* from adding a code until something uses it */
    LOCK_PATHS,       /* the paths at which nodes may turn up, and handing a store over */
    LOCK_NEXT_TURN,   /* held by whoever gets LOCK_MOVING next */
    LOCK_MOVING,      /* one relocation of files' bytes at a time */
    LOCK_DELETING,    /* one pass over the unfinished deletions at a time */
    LOCK_ROLLBACK,    /* held by whoever carries a rollback out. Changes wait for it */
    LOCK_COMMIT,      /* one commit at a time, and every change to the nodes or mirrors */
    LOCK_GATE,        /* starting an append. A commit holds it to pause the writer */
    LOCK_COMPRESSING, /* one stage at a time is compressed */
    LOCK_FRAMING,     /* adding to a framed stripe, and opening the next */
    LOCK_ASSESS,      /* one assessment of whether the pool is past tolerance at a time */
    LOCK_DISK,        /* on a storage host: opening one disk, or making a directory ready */

    /* These may not (invariant 12). */
    LOCK_TURNSTILE, /* held by whoever gets LOCK_CATALOG next, while some thread starves */
    LOCK_CATALOG,   /* SQLite, the changed pages, the holds on inodes, the unflushed columns */

    LOCK_SERVER,     /* the control socket's clients */
    LOCK_LOOP,       /* the FUSE workers */
    LOCK_DIRECT,     /* direct writes whose pages the kernel has yet to drop */
    LOCK_TRAIL,      /* the streams that are being dropped from the page cache */
    LOCK_LAGGING,    /* the files that the kernel still has as before a rollback */
    LOCK_READING,    /* the helpers of one relocation */
    LOCK_HELPERS,    /* those of one parallel loop */
    LOCK_STREAMS,    /* the files that are being read ahead */
    LOCK_NEIGHBOURS, /* where small files have been read lately */
    LOCK_DEFRAGGER,  /* the files that have been read lately */

    LOCK_HOOK,     /* the pool's way to wake the repairer */
    LOCK_REPAIRER, /* its tasks and totals */
    LOCK_FLIGHTS,  /* the stripes that are being rebuilt, and their memory */
    LOCK_TURNS,    /* their reads that wait for a disk */
    LOCK_WRITER,   /* the open stripes */
    LOCK_CHUNKS,   /* what was read ahead, and for whom */
    LOCK_DECODED,  /* the frames that were decoded last */
    LOCK_QUOTA,    /* the memory for decoding */
    LOCK_STRIPES,  /* the cache of stripes, and the slots that they have given up */

    LOCK_LOADS,      /* the cold pages that are being read */
    LOCK_TREE,       /* the cache of the page tree's branches and leaves */
    LOCK_PAGE_CACHE, /* the cache of pages */
    LOCK_MIRRORS,    /* one row of mirrors */

    LOCK_HOST,   /* on a storage host: its jobs, and the replies that wait to be read */
    LOCK_CLAIMS, /* the ranges that those jobs may write */
    LOCK_LINK,   /* the calls to one storage host */

    LOCK_HEARTBEAT, /* starting the threads that beat */
    LOCK_ROSTER,    /* the nodes, their health and their slots */
    LOCK_PROBE,     /* the outcome of one probe */
    LOCK_BATCH,     /* the requests of one batch */
    LOCK_STORE,     /* one store's queue, and the line of those who wait for it */
    LOCK_EXPORTS,   /* the NBD exports that this process has open for writing, and its links */
    LOCK_BALLAST,   /* the room that one store holds on its host, also while that is taken */
    LOCK_BALLASTS,  /* the list of those */
    LOCK_RINGS,     /* the idle io_urings */

    LOCK_EVENTS,     /* the events that have yet to be announced */
    LOCK_CODE_CACHE, /* one cache of plans or programs */
    LOCK_BUFFERS,    /* the spare buffers */
    LOCK_CREW,       /* the threads that run jobs */
    LOCK_CLOCK,      /* clock_running() */
    LOCK_SERVICE,    /* the sleep of one service */
    LOCK_SECRETS,    /* the spare cells of secret memory */

    LOCK_RANKS
};
