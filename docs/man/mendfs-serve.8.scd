mendfs-serve(8)

# NAME

mendfs-serve - serve disks to a mendfs pool, and help to repair them

# SYNOPSIS

*mendfs serve* (*--listen* _ADDRESS_:_PORT_ | *--socket* _FILE_) [*--tls-psk* _FILE_] [*--peer* _URI_]... [*--size* _SIZE_] [*--insecure*] _NAME_=_DISK_...

# DESCRIPTION

Serves each _DISK_ as the NBD export _NAME_, with direct I/O and honest flushes.
Beside that it runs jobs for the host that mounts the pool: it verifies its own
columns, computes its share of a repair or of a degraded read, and fetches what
it needs from its peers. It needs no root, only access to the disks, and never
has the key of an encrypted pool.

The process becomes *nbdkit*(1), and stays in the foreground. It prints each
disk's URI once it is ready. SIGTERM, SIGINT and SIGHUP end it at once, which to
a pool is like pulling the disks.

A _DISK_ is a block device, an image file or a directory. One that holds a node
is served as it is, whether it was local or behind another NBD server before.
Each is locked as a local node is, so no pool or second server on this host can
use it meanwhile. A disk that disappears is missing from its pool until it is
back at its path. A disk that has grown is seen after a restart.

A directory must be a node or be empty. An empty one stays so until a client
writes to it.

A _NAME_ has up to 63 letters, digits, '\_', '-' and '.', with no dot first. A
server with one disk also gives it to a client that names no export.

# OPTIONS

*--listen* _ADDRESS_:_PORT_
	Listen on TCP. The nodes are nbd://_ADDRESS_:_PORT_/_NAME_. Put an IPv6
	address in brackets. Port 0 takes any free one. Without *--tls-psk* or
	*--insecure*, the address must be a loopback one.

*--socket* _FILE_
	Listen on a Unix socket, which others than its owner and group cannot use.
	The nodes are nbd+unix:///_NAME_?socket=_FILE_.

*--tls-psk* _FILE_
	Require TLS with one of the keys in _FILE_, which has lines of
	_USER_:_HEXKEY_. Peers are then called with TLS and the first key.

*--peer* _URI_
	A server that this one may fetch from, without an export: nbds://b:10809
	or nbd+unix://?socket=/run/b. It connects to no other address, whatever a
	job says. A replacement needs its helpers and its fellow replacements as
	peers, and helpers that combine need each other. One list will do for all
	hosts, since a server may be in its own. Peers need not be up yet. Where
	one is lacking, the mounting host does the work.

*--size* _SIZE_
	The size of each empty directory. By default, the directories on one
	filesystem share its free room equally. A node keeps its size.

*--insecure*
	Listen on any address without TLS. Anyone who can reach it can read and
	erase the disks.

# FILES

_/etc/mendfs/serve.conf_
	*mendfs-serve.service* takes its arguments from *ARGUMENTS* in this file.

# EXIT STATUS

0 after a signal, 1 if it cannot start, and 2 for wrong usage.

# EXAMPLE

On each of the hosts a, b and c, with the same key:

```
mkdir -p /etc/mendfs
cat >/etc/mendfs/serve.conf <<END
ARGUMENTS="--listen [::]:10809 --tls-psk /etc/mendfs.psk
    --peer nbds://a --peer nbds://b --peer nbds://c
    one=/dev/disk/by-id/FIRST two=/dev/disk/by-id/SECOND"
END
systemctl enable --now mendfs-serve
```

On any host:

```
mendfs create nbds://nas@{a,b,c}/{one,two}'?tls-psk-file=/etc/mendfs.psk'
```

# SEE ALSO

*mendfs*(8), *nbdkit*(1), *nbdkit-tls*(1)
