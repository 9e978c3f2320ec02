umount.fuse.mendfs(8)

# NAME

umount.fuse.mendfs - unmount a mendfs pool through umount(8)

# SYNOPSIS

*umount* [*-f*] [*-l*] [*-r*] [*-N* _NAMESPACE_] _MOUNTPOINT_

# DESCRIPTION

*umount*(8) runs this helper for a mounted pool. It returns once the daemon has
made its last commit and let go of the nodes, so the disks can then be pulled.

If the pool stays in use, through a bind mount, another namespace or a file that
is open after *-l*, the helper returns once all that was written so far is
durable. The nodes are then still in use.

With *-f* or *-l*, a daemon that does not answer within 3 seconds is not waited
for. *umount -i* and *fusermount3 -u* pass over the helper, and return while the
daemon is still committing.

# EXIT STATUS

0 on success. 32 if the pool is busy, or if it was unmounted but its latest
changes could not be committed.

# SEE ALSO

*mendfs*(8), *mount.mendfs*(8), *umount*(8)
