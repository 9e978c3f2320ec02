/* What the files of the repairer share. */
#pragma once

#include "backend/repair/balance.h"
#include "backend/repair/refill.h"
#include "backend/repair/repairer.h"
#include "base/lock.h"

/* Stripes in flight, if they are so small that memory does not limit them first. */
#define MOST_TASKS 12

/* Why a pass ends early. */
#define STOPPED (-EINTR)
#define OUTDATED (-ERESTART)

struct task {
    struct job job;
    struct repairer *repairer;
    struct rebuild rebuild; /* with no stripe while the task is unused */
};

/* The search for room, since room_begin(). Tasks set the atomic fields. */
struct room {
    atomic_bool wanted; /* something had no place, although some node would have done */
    atomic_bool placed; /* something was given one */
    bool exhausted;
    unsigned steps; /* that were taken for the same stripe or mirror */
    struct balance balance;
};

struct repairer {
    struct pool *pool;
    struct stripes *stripes;
    struct roster *roster;
    struct rates rates;
    atomic_uint_least64_t delay, rate;
    struct reclaimer reclaimer;
    struct service service;
    atomic_bool called; /* since the pass began */

    /* The pass's own. */
    struct target_rules rules;
    struct plan_preference pass_preference;
    bool two_steps;                  /* see refill.h */
    unsigned version;                /* of the roster when it began */
    const struct progress *progress; /* only when it runs in the caller */
    uint64_t next_pass;              /* at the latest */
    uint64_t rested;                 /* until then, no pass begins for a change of room alone */

    /* sweep.c */
    struct flights flights;
    unsigned node; /* whose columns are being visited */
    int margin;    /* stripes with more redundancy than this wait for a later sweep */
    int last_margin, next_margin;  /* of the sweeps before and after */
    unsigned counted;              /* stripes, by the first sweep */
    bool making_room, passed_over; /* for stripes that have none */

    /* room.c */
    struct room room;
    uint64_t least_unused, least_stranded; /* bytes and slots, since the last pass */

    struct lock lock;
    pthread_cond_t changed;
    struct task tasks[MOST_TASKS];
    unsigned running;
    struct plan_preference preference;
    bool preference_is_new; /* no pass has taken it yet */
    bool impatient;
    uint64_t requested, served; /* passes */
    int result;
    uint64_t started;
    unsigned stalled_version; /* of the roster */
    uint64_t next_overdue;
    struct repair_status status;
};

/* repairer.c. Comes between any two steps of a pass, which ends if it fails. */
int check_in(struct repairer *repairer);

/* Whether there may be something new to repair. */
bool pass_is_due(const struct repairer *repairer);

/* The first needs the lock. */
void become_active(struct repairer *repairer);
void note_work(struct repairer *repairer, const struct repair_totals *totals, unsigned columns);

/* sweep.c */
int sweep_stripes(struct repairer *repairer);

/* A stripe is visited once for each node that it has work on. The lowest of them takes it. */
bool is_first_visit(const struct stripe *stripe, uint64_t columns, unsigned node);

/* Whether all of a node's columns need work, rather than those marked missing. */
bool is_wholly_affected(struct roster *roster, unsigned node);

/* room.c. No task may be running during any of these. */
void room_begin(struct repairer *repairer);

/*
 * Takes a step towards a place for something that has none, or else sets `room.exhausted`. `again`
 * says that the last step was for the same thing.
 */
int room_make(struct repairer *repairer, bool again);

/* Gives each replacement its share, unless something more urgent comes up. */
int room_refill(struct repairer *repairer);

/* Moves columns for as long as that makes more space usable, and nothing more urgent comes up. */
int room_balance(struct repairer *repairer);

/* Whether the free space has so changed since room_note() that another pass would get further. */
void room_note(struct repairer *repairer);
bool room_has_changed(struct repairer *repairer);
