/*
 * Rewrites a program so that nodes which are close together combine before they send.
 *
 * Each value that a host is sent has an *effect*: its weight in every symbol that is stored in the
 * end. If the effect of v is c times that of u, then sending u + c v in place of u, and nothing for
 * v, leaves every result as it was. So a group of nodes need send a host only as many values as
 * their effects have dimensions, and the receiver's steps stay as they are. For one lost column of
 * Reed-Solomon, that is one value, however many disks the group has.
 */
#pragma once

#include "codes/program.h"

/* What the nodes of one host send another. */
int condense_hosts(const struct program *program, const struct code_shape *shape,
                   const struct network *network, struct program **out);

/*
 * What the hosts of one domain send out of it. One of them is the relayer, and the others send to
 * that instead, so the traffic within the domain may grow. `domains` count from 1.
 *
 * With both, `*out` is to be free()d, and is NULL if there is nothing to gain. 0 or -ENOMEM.
 */
int condense_domains(const struct program *program, const struct code_shape *shape,
                     const struct network *network, const uint8_t *domains, struct program **out);
