/*
 * Where the nodes of a stripe are, for a repair that runs on their hosts.
 *
 * A *host* does the steps of all its nodes, and what they pass to each other crosses no link. The
 * mounting host works for its own disks, and for the nodes of servers that cannot compute.
 */
#pragma once

#include "codes/code.h"

/* Any other host is known by the lowest column that it works for. */
#define MOUNTING_HOST CODE_MAX_COLUMNS
#define MAX_HOSTS (MOUNTING_HOST + 1)

/* What a rate of 0 stands for, in bytes per second. */
#define USUAL_LINK_RATE 125000000
#define USUAL_ROTATING_RATE 150000000
#define USUAL_FLASH_RATE 500000000

/* In bytes per second, and for links in each direction. */
struct rates {
    uint64_t disk;
    uint64_t link; /* of each host */
    uint64_t rack; /* into or out of each failure domain; 0 for the same as `link` */
};

struct network {
    uint8_t hosts[CODE_MAX_COLUMNS]; /* for a wanted column, that of its replacement */
    uint64_t relayed; /* a bit for each column that the mounting host reads or writes over a link */
    struct rates rates;
};

/* So many columns in a row on each host, and all hosts compute. */
static inline struct network network_of_hosts(unsigned columns_each, struct rates rates)
{
    struct network network = {.rates = rates};
    for (unsigned column = 0; column < CODE_MAX_COLUMNS; column++)
        network.hosts[column] = column - column % columns_each;
    return network;
}
