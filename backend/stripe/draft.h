/* The inside of the writer, for its three files: appending, appending frames, and commits. */
#pragma once

#include "backend/stripe/writer.h"
#include "base/lock.h"

/* Full stripes in memory at once. Two keep the disks busy while one more is filled. */
#define MOST_CLOSED 2

/* A stripe that lacks no more than this part is sealed, if keeping it open has a cost. */
#define NEGLIGIBLE_SHARE 32

enum draft_state {
    DRAFT_OPEN,
    DRAFT_CLOSED, /* waiting for its last appends to finish */
    DRAFT_SEALING,
    DRAFT_STUCK, /* sealing failed; the next commit tries again */
};

enum draft_kind {
    DRAFT_STAGE,
    DRAFT_FRAMED,
};

/* An open stripe, and the slots that are waiting for it. */
struct draft {
    struct writer *writer;
    struct stripe *stripe;
    enum draft_kind kind;
    struct place places[CODE_MAX_COLUMNS];
    bool placed;
    bool recovered; /* from the journal: it had slots once, but which is not recorded */

    enum draft_state state;
    int error;
    uint32_t used, journalled; /* of its stored bytes */
    uint32_t carried;          /* what `used` was at the last checkpoint */
    unsigned appends;
    struct job job;
    TAILQ_ENTRY(draft) link;

    /* Of a stage. */
    struct draft *twin; /* while it is being packed */
    ARRAY(struct level_run {
        uint32_t start;
        unsigned level;
    })
    levels; /* what comes before the first is not to be compressed */

    /* Of a framed one: since it last grew, a stage has been sealed as it was. */
    bool passed_over;
};

struct writer {
    struct stripes *stripes;
    packing *pack;
    void *pack_context;

    /* Held to start an append, and throughout a pause. Taken before the catalog's lock. */
    struct lock gate;
    atomic_uint turn;

    struct lock framing;         /* held to add to a framed stripe */
    atomic_bool kept_last_stage; /* it was sealed as it was */

    struct lock lock;
    pthread_cond_t changed;
    TAILQ_HEAD(, draft) drafts;
};

static inline uint32_t draft_room(const struct draft *draft)
{
    return draft->stripe->codec->capacity - draft->used;
}

static inline bool draft_is_nearly_full(const struct draft *draft)
{
    return draft_room(draft) <= draft->stripe->codec->capacity / NEGLIGIBLE_SHARE;
}

/* With the writer's lock held. The second drops it meanwhile. */
struct draft *draft_find_open(const struct writer *writer, const struct codec *codec,
                              enum draft_kind kind);
void drafts_start_sealing(struct writer *writer);

/* Without it. The second waits until there is memory for one more. */
void draft_close(struct draft *draft);
int draft_open(struct writer *writer, const struct codec *codec, enum draft_kind kind,
               struct draft **out);
