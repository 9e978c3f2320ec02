#include "backend/node/faults.h"

struct faults faults_count(struct roster *roster)
{
    struct faults faults = {0};

    for (unsigned i = 0; i < roster_count(roster); i++) {
        struct member member = roster_member(roster, i);
        faults.of[i] = member.faults[FAULT_READ] + member.faults[FAULT_CHECKSUM];
    }
    return faults;
}

struct faults faults_since(struct roster *roster, const struct faults *before)
{
    struct faults faults = faults_count(roster);

    for (unsigned i = 0; i < MAX_NODES; i++)
        faults.of[i] = excess(faults.of[i], before->of[i]);
    return faults;
}

struct error faults_name(struct roster *roster, const struct faults *before)
{
    struct faults faults = faults_since(roster, before);
    struct node_set faulty = {0};
    struct error text = {0};

    for (unsigned i = 0; i < MAX_NODES; i++)
        if (faults.of[i])
            bitset_add(faulty.bits, i);

    size_t count = bitset_count(faulty.bits, MAX_NODES);
    if (count)
        error_append(&text, " on node%s ", count == 1 ? "" : "s");
    roster_name_nodes(roster, &faulty, &text);
    return text;
}
