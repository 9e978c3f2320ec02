mount.mendfs(8)

# NAME

mount.mendfs - mount a mendfs pool through mount(8) and fstab

# SYNOPSIS

*mount -t mendfs* [*-o* _OPTION_,...] _SOURCE_ _MOUNTPOINT_

# DESCRIPTION

*mount*(8) runs this helper for the type *mendfs*. The options are those under
MOUNT OPTIONS in *mendfs*(8). The helper also takes *-f* (fake), *-s* (pass over
unknown options), *-n* and *-v*. It succeeds if the pool is mounted there
already and, with *nofail*, if none of its nodes exists.

For *mount -o remount* of a pool that is not in *fstab*(5), *mount*(8) runs it
under its other name, *mount.fuse.mendfs*.

# SOURCE

*uuid=*_UUID_, *label=*_NAME_
	The pool's nodes among this machine's block devices. The value may be in
	quotes, and a UUID in either letter case, with or without its dashes.

*UUID=*_UUID_, *LABEL=*_NAME_
	The same, except that *mount*(8) and systemd look these up themselves,
	in the links that the udev rule of mendfs makes in /dev/disk. Without
	udev, use the form above.

_DEVICE_
	A lone block device stands for all the devices of its pool.

*:*_NODE_*:*_NODE_...
	Exactly these nodes. A colon ends a path or a URI only where a full path,
	a URI, *uuid=* or *label=* follows, so names from /dev/disk/by-path need no
	escaping. The first colon is optional, but in *fstab*(5) it keeps systemd
	from waiting for a device with the name of the whole list.

A missing node is a warning, as long as the pool tolerates its absence. In the
first five minutes after boot, the helper waits up to 15 seconds for devices
that have not appeared; see *device_wait*. A device that comes later still joins
the mounted pool.

An encrypted pool takes *keyfile=*_FILE_. Without it, the helper asks on its
terminal or, at boot, through *systemd-ask-password*(1). Give such a line the
option *encrypted*, so that a pool that asks for nothing is refused.

# EXAMPLES

```
label=photos         /srv/photos  mendfs  allow_other,nofail  0 0
label=safe           /srv/safe    mendfs  encrypted,nofail    0 0
:/dev/sdb:/dev/sdc   /srv/pair    mendfs  noauto              0 0
nbd://a:nbd://b      /srv/far     mendfs  _netdev,nofail      0 0
```

# SEE ALSO

*mendfs*(8), *umount.fuse.mendfs*(8), *mount*(8), *fstab*(5), *systemd.mount*(5)
