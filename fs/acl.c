#include "fs/acl.h"

#include "base/wire.h"

#define ACL_VERSION 2
#define HEADER_BYTES 4
#define RULE_BYTES 8 /* a tag, the permissions, and a user or group */

enum tag {
    TAG_OWNER = 0x01,
    TAG_GROUP = 0x04,
    TAG_MASK = 0x10,
    TAG_OTHER = 0x20,
};

/* Where the permissions of the rule with this tag are, or 0. */
static size_t find(const uint8_t *acl, size_t length, enum tag tag)
{
    for (size_t at = HEADER_BYTES; at < length; at += RULE_BYTES)
        if (acl[at] == tag && acl[at + 1] == 0)
            return at + 2;
    return 0;
}

/* With a mask, the group bits of the mode stand for that. */
static size_t find_group_class(const uint8_t *acl, size_t length)
{
    size_t mask = find(acl, length, TAG_MASK);
    return mask ? mask : find(acl, length, TAG_GROUP);
}

bool acl_is_valid(const void *acl, size_t length)
{
    struct wire wire = wire_over(acl, length);

    return wire_get(&wire, HEADER_BYTES) == ACL_VERSION &&
           (length - HEADER_BYTES) % RULE_BYTES == 0 && find(acl, length, TAG_OWNER) &&
           find(acl, length, TAG_GROUP) && find(acl, length, TAG_OTHER);
}

bool acl_is_extended(const void *acl, size_t length)
{
    return find(acl, length, TAG_MASK) != 0;
}

uint32_t acl_permissions(const void *acl, size_t length)
{
    const uint8_t *bytes = acl;

    return (bytes[find(acl, length, TAG_OWNER)] & 7U) << 6 |
           (bytes[find_group_class(acl, length)] & 7U) << 3 |
           (bytes[find(acl, length, TAG_OTHER)] & 7U);
}

void acl_set_permissions(void *acl, size_t length, uint32_t mode)
{
    uint8_t *bytes = acl;

    bytes[find(acl, length, TAG_OWNER)] = mode >> 6 & 7;
    bytes[find_group_class(acl, length)] = mode >> 3 & 7;
    bytes[find(acl, length, TAG_OTHER)] = mode & 7;
}
