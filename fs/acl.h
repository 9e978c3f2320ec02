/*
 * POSIX access control lists, in the form that Linux gives them as extended attributes. The kernel
 * enforces them. Keeping a list and the mode in step is left to the filesystem.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ACL_ACCESS "system.posix_acl_access"
#define ACL_DEFAULT "system.posix_acl_default"

/* The other functions take only lists that pass this. */
bool acl_is_valid(const void *acl, size_t length);

/* Whether the list says more than a mode can. */
bool acl_is_extended(const void *acl, size_t length);

/* The nine permission bits that go with the list. */
uint32_t acl_permissions(const void *acl, size_t length);
void acl_set_permissions(void *acl, size_t length, uint32_t mode);
