/* FUSE mounts that are attached nowhere, and last as long as a descriptor. They take root. */
#pragma once

/*
 * Returns an O_PATH descriptor of the root. `device` is an open /dev/fuse; if that serves a
 * filesystem already, this is another mount of it.
 */
int detached_mount(const char *type, const char *source, int device);
