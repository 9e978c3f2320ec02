/* Which slots are taken, and where a new stripe or mirror should go. Takes the roster's lock. */
#pragma once

#include "backend/node/health.h"
#include "backend/node/rooms.h"
#include "codes/code.h"

struct place {
    uint8_t node;
    uint32_t slot;
};

/* For loading: marks up to 64 slots, from 64 * `word` on. -EUCLEAN if any is taken or unreal. */
int slots_mark(struct roster *roster, unsigned index, uint64_t word, uint64_t bits);

/* Counts a slot as about to be free, for reports of space. */
void slot_retire(struct roster *roster, struct place place);

/* Gives the slots' space back to their hosts, and makes them free. */
void slots_release(struct roster *roster, const struct place *places, size_t count, bool retired);

/* Reads at io.offset within a slot. 0, an error, or -EINPROGRESS, which spoils the buffer. */
int slot_read(struct roster *roster, struct place place, struct io io, enum patience patience);

/* Makes sure that the hosts have room for the slots. -ENOSPC if one has not. */
int slots_reserve(struct roster *roster, const struct place *places, size_t count);

/* The slots that each node can offer to new stripes after the next commit. */
void slots_rooms(struct roster *roster, struct rooms *out);

/* The slots that each node would offer if it were empty. */
void slots_capacities(struct roster *roster, struct rooms *out);

/* The slots that a node will still have in use after the next commit. */
uint64_t slots_used(struct roster *roster, unsigned index);

/* How many more stripes of this code fit. `soon` counts the slots that a commit will free. */
uint64_t slots_stripes_free(struct roster *roster, const struct code *code, bool soon);

/* The most columns of one stripe that a failure domain gets. 0 if there are too few nodes. */
unsigned slots_domain_limit(struct roster *roster, const struct code *code);
struct footprint slots_footprint(struct roster *roster, const struct code *code);

/* That limit for domains with so many nodes each. It needs no roster. */
unsigned slots_limit_among(const unsigned *sizes, unsigned domains, const struct code *code);

/*
 * Takes a slot for each column: on the emptiest nodes, online ones first, with roles rotated by
 * `turn` and the code's groups kept within domains. -ENOSPC if there are too few.
 */
int slots_place_stripe(struct roster *roster, const struct code *code, unsigned turn,
                       struct place *out);

/*
 * The same, and slots_reserve(), when the hosts seem to be full. A crash may have left room
 * reserved under slots that are free again, and this looks for those.
 */
int slots_reclaim_stripe(struct roster *roster, const struct code *code, struct place *out);

/* A repair onto free space leaves this much of it, or the cleaner could never make more. */
#define CLEANER_SLOTS 2

/* One more slot for a stripe or mirror that has some already. */
struct vacancy {
    const struct place *others; /* the ones that stay */
    size_t other_count;
    unsigned domain_limit; /* the most that one domain may hold, or 0 for any number */
    bool spread;           /* prefer the domain that holds the fewest */
    int successor_of;      /* a node whose replacement is the first choice, or -1 */
    int only;              /* the one node that will do, or -1 */
    bool successor_only;
    bool successor_is_equal; /* it is not the first choice after all, but one among the others */
    bool absent_too;         /* take an absent node rather than fail */
    uint32_t keep_free;      /* slots to leave on any node but a successor */

    /* Optional. No slots are left on a node while that many stripes of this code fit without. */
    const struct code *keep_for;

    /* Optional: what each node has taken of a series of vacancies, which they then share. */
    const uint32_t *given;
};

int slots_place_one(struct roster *roster, const struct vacancy *vacancy, struct place *out);

enum prospect {
    PROSPECT_PLACE,
    PROSPECT_NO_ROOM, /* on any of the nodes that would do */
    PROSPECT_NO_NODE,
};

/* Whether slots_place_one() would succeed, and if not, why. */
enum prospect slots_prospect(struct roster *roster, const struct vacancy *vacancy);
bool slots_have_place(struct roster *roster, const struct vacancy *vacancy);
