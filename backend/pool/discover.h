/* Finding pools by the labels on this machine's block devices. Locks and writes nothing. */
#pragma once

#include "backend/node/devices.h"
#include "backend/node/label.h"
#include "base/array.h"

struct found_pool {
    struct label label; /* of one of its nodes */
    ARRAY(struct block_device) devices;

    /* By the newest root on those devices: its nodes, and how many of them are among them. */
    unsigned nodes, present; /* a node under other data is among the devices, but not present */
    bool abandoned;          /* every device has other data on it */
    bool awaits_device;      /* a node that was last seen on a device is not */
};

struct discovery {
    ARRAY(struct found_pool) pools;
    unsigned forbidden; /* devices that this user may not read */
};

/* Call discovery_clear() whatever the result. */
int discover(uint64_t patience, struct discovery *out);
void discovery_clear(struct discovery *discovery);

/* The label of one store. -EEXIST if the store holds other data by now. */
int discover_label(const char *path, uint64_t patience, struct label *out, struct error *error);
