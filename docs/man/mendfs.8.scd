mendfs(8)

# NAME

mendfs - a filesystem that stripes files over disks with an erasure code

# SYNOPSIS

*mendfs* _COMMAND_ [_OPTION_]... [_ARGUMENT_]...++
*mendfs* [_COMMAND_] *--help*++
*mendfs --version*

# DESCRIPTION

A _pool_ is one filesystem on several _nodes_. Files are packed into _stripes_,
each with one _column_ on each of n nodes, and encoded so that any M nodes may
be lost. Every block is verified when it is read. A lost node is rebuilt with
the least reading that the code allows.

After a crash, a pool mounts without a check, as of its last commit. It commits
at *fsync*(2), when changes pause, and at least every 5 seconds. *sync*(1)
commits on Linux 6.18 and later, if root mounted the pool. *syncfs*(2) never
does; *mendfs sync* always does.

# ARGUMENTS

_NODE_
	A directory, a block device, an image file, or an NBD URI such as
	nbd://host/export, nbds://user@host?tls-psk-file=FILE or
	nbd+unix:///?socket=FILE. A node is known by its label, so its name and
	its place in a list may change. Its sectors are 4 KiB at most.

_DOMAIN_
	Nodes that may fail together, such as those of a shelf. Stripes are
	spread evenly over domains. By default, that of an NBD node is its host.

_POOL_
	A mount point, or the nodes of an unmounted pool. Only the listed nodes
	are used, and one that is absent is a warning. If a node is there but not
	listed, the command says so. Unless it has changed the pool, it prints
	itself with the whole list.
	*UUID=*_UUID_ or
	*LABEL=*_NAME_ stands for a pool's block devices, and colons may join
	nodes; see *mount.mendfs*(8). The same goes for *mount* and *fsck*.

_OLD_
	A node's id or last path, as *status* shows them.

_CODE_
	*auto*; _K_*+*_M_, for K nodes of data and M of parity in the family that
	suits them; or a name that *codes* lists, such as *clay:4+2*. The families
	are *rs*, *rdp*, *evenodd*, *star*, *xcode*, *clay*, *less*, *miser*,
	*hadamard*, *mbcr*, *twin* and *rack*.

	RAID levels spread a stripe over all nodes, up to 16. *raid5*, *raidz* and
	*raidz1* have an M of 1, *raid6* and *raidz2* of 2, and *raidz3* of 3.
	*mirror* and *raid1* have a K of 1: a copy for each of those nodes.

_HOW_
	*none*, *zstd*, or *zstd:*_LEVEL_ with a level from 1 to 19. *zstd* is level
	1. Higher levels save a little more, and write much more slowly.

_PLAN_
	*--minimise* *disk*|*link*|*cross-rack* chooses what a repair saves; by
	default, time: that of the disks, and with nodes on the network that of
	disks and links. *--minimize* is the same. *--method*
	*decode*|*array*|*cooperative*|*twin* forces a method where it applies.

_SIZE_, _TIME_
	Such as 512M, 10g or 1.5TiB, in powers of 1024; and 200ms, 30s, 10m or 2h.

# COMMANDS

*--json* prints a command's result as JSON.

*--key-file* gives the key of an encrypted pool that is not mounted. Without it,
the passphrase is asked for if standard input is a terminal. The file is any
bytes up to 8 MiB, or *-* for standard input. A byte order mark, and line ends
at its end, do not count. A pool that is not encrypted refuses a key.

## create [--code CODE] [--compress HOW] [--encrypt] [--key-file FILE] [--spare-space N] [--media disk|flash] [--name NAME] [--size SIZE] [--force] NODE[@DOMAIN]...

Makes a pool, and any directory that does not exist yet. Nodes get ids from 0,
in order. *--name* is for *LABEL=* and *df*(1). *--size* is the most that each
directory may take. A node that holds anything is refused without *--force*, and
one that is in use always.

Among block devices, a word with no slash that does not exist is refused, here
and by *add* and *replace*. Write *--name tank* for a name, */dev/sdh* for a
disk, and *./tank* for a new directory.

*--compress* sets the *policy* of the top directory.

*--encrypt* encrypts and authenticates all data and metadata, and asks for a
passphrase twice. *--key-file* does the same with the key in a file. A pool
cannot be encrypted later, and nothing can be recovered without one of its keys.

*--spare-space* holds back room to rebuild N nodes onto the others, so that even
a full pool can lose that many, one after another, and become healthy each time
without a new disk. It costs the space of the N largest nodes. *auto* picks a
code that is at least N columns narrower than the pool, and a wider one is
refused, here and by *policy*. It is worth having from eight nodes up.

*--media* says whether the nodes are rotating disks, which decides the code that
*auto* picks and how lost data is read. Without it the kernel is asked, but a
virtual machine, a loop device or a RAID controller often hides the answer. The
pool keeps it, and it holds for nodes that are added later.

## mount [-f] [-o OPTION,...] [--key-file FILE] NODE... MOUNTPOINT

Returns once the pool is usable. *-f* or *--foreground* stays in the foreground.
See MOUNT OPTIONS. SIGTERM, SIGINT and SIGHUP make the daemon commit and
unmount.

It warns if any node is out, and refuses a MOUNTPOINT that is itself a node.

## unmount MOUNTPOINT

Returns once everything is durable. *umount*(8) does the same, through
*umount.fuse.mendfs*(8). The command may also be spelt *umount*.

## sync MOUNTPOINT

Returns once everything written so far is durable, including what programs have
changed through *mmap*(2).

## status [--json | --prometheus] [--watch] [--key-file FILE] POOL

Shows the pool, its nodes and any damaged files, and what to do next.
*--prometheus* prints metrics, and *--watch* redraws every second. The exit
status is 0 only for the first of these states:

*healthy*
	All data and metadata have their full redundancy.
*degraded*
	Some redundancy is missing.
*repairing*
	It is being restored.
*damaged*
	Parts of some files are lost. Everything else works.
*suspended*
	Too many nodes are away, and writes fail until they return. Or too many
	hang at once, and programs wait until they answer.

## list [--json | --udev DEVICE]

Shows the pools on this machine's block devices. *--udev* prints the properties
of one device, for the udev rule.

## snapshot create|list|diff|rollback|delete|prune [OPTION]... [--json] [--key-file FILE] POOL

A _snapshot_ is the whole pool as it was at one moment. It can be read, and not
changed, at *.snapshots/*_NAME_ in the pool's top directory, which does not list
that name. Restore files with *cp -a*.

*create* [*--name* _NAME_]
	Takes one, with what programs have changed through *mmap*(2), and prints
	its name once it is durable. The default is the time in UTC, as
	*vfs_shadow_copy2*(8) expects it. A name is UTF-8 without slashes,
	backslashes or control characters. It is not *.* or *..*, does not start
	with a dash, and has no space at either end.

*list*
	Shows each one, and what deleting it alone would free.

*diff* *--from* _NAME_ [*--to* _NAME_]
	Prints the paths that were added (+), removed (-), changed (M) or renamed
	(R) between two snapshots, or from one until now.

*rollback* *--name* _NAME_ [*--force*] [*--dry-run*]
	Makes the pool what it was then, even while it is mounted, after saying
	what that discards. *--dry-run* stops there. If there are later snapshots,
	it takes *--force*, and deletes them.

*delete* *--name* _NAME_ [*--wait*]
	The snapshot is gone at once, and its space comes back in the background.
	*--wait* returns after that, as the command always does on an unmounted
	pool.

*prune* *--keep* _RULE_,... [*--dry-run*] [*--wait*]
	Deletes the snapshots that were taken without *--name* and that no rule
	keeps. *hourly=*_N_ keeps the newest of each of the last N hours that have
	one; likewise *daily*, *weekly*, *monthly* and *yearly*, in UTC.
	*last=*_N_ keeps the newest N.

## key add|remove|list [OPTION]... [--json] [--key-file FILE] POOL

An encrypted pool has from 1 to 8 keys, each in a numbered _slot_. To change one,
add the new and remove the old. No data is rewritten, and a power cut leaves a
key that works. A mounted pool needs no key for this, but one that is given must
be right.

*add* [*--new-key-file* _FILE_]
	Adds the key in FILE, or asks for a passphrase twice.

*remove* *--slot* _N_
	Erases a slot from every node that is present, and from the others when
	they return. The last slot cannot be removed.

*list*
	Shows the slots, and which one *--key-file* opens. It needs no key.

## replace --node OLD --with NODE [--node OLD --with NODE]... [--wait] [PLAN] [--size SIZE] [--force] [--json] [--key-file FILE] POOL

Puts NODE in the place of OLD, and rebuilds its columns there, or copies them if
OLD still works. Several pairs are rebuilt in one pass. *--wait* returns when
that is done, as the command always does on an unmounted pool. *--size* and
*--force* are as for *create*.

In a pool that is wider than its stripes, a dead node is rebuilt onto the free
space of all nodes if that is quicker. The pool is then *healthy*, and NODE is
filled from the others. *--wait* waits for both steps. If the pool is still
degraded then, because of another node, the command warns of it and succeeds.

## repair [--dry-run] [PLAN] [--json] [--key-file FILE] POOL

Rebuilds whatever lacks redundancy, without waiting for missing nodes, and fails
if the pool is still degraded. *--dry-run* only says what it would read and
send, and how much has nowhere to go.

## scrub [--deep] [--json] [--key-file FILE] POOL

Verifies every block, heals the bad ones, and names their nodes. An interrupted
scrub goes on where it stopped. It fails if anything is beyond healing.

Hosts that run *mendfs serve* verify their own disks, and send a few bytes from
which the parity is checked. With *--deep*, everything is sent and verified here
instead. Only that checks the authentication tags of an encrypted pool on such
hosts, since they have no key.

## trim [--json] [--key-file FILE] POOL

Tells each node which of its space is free, so that thin disks, image files, NBD
exports and flash get it back. A mounted pool stays in use. It fails if a node
gives an error, or none can be trimmed.

## fsck [-n | -y | -a | -p] [-f] [--data] [--json] [--key-file FILE] NODE...

Checks an unmounted pool. *-n*, the default, writes nothing. *-y* corrects what
it can, and never discards a file's data. *-a* and *-p* check only the labels and
the journal, unless *-f* is given. *--data* also reads every block and checks
parity. Without *--key-file*, *-a* and *-p* pass an encrypted pool over.

## add --node NODE[@DOMAIN] [--spare] [--wait] [--size SIZE] [--force] [--key-file FILE] POOL

Adds a node of any size. Columns move onto it as far as that makes more space
usable, which *--wait* waits for. A *--spare* stays empty until it takes the
place of a node that has been out for *repair_delay*, or that is out when the
spare is added. A disk that this pool has replaced becomes a spare without
*--force*.

## remove --node OLD [--wait] [--json] [--key-file FILE] POOL

Copies a node's columns to the others, and takes it out. It refuses if they
cannot hold them.

## online --node NODE... [--force] [--wait] [--key-file FILE] POOL

Lets a node back in that kept failing, or whose path has changed. NODE is its id
or its path now. Other nodes return by themselves. Each is sent only what it
missed. *--node* may be repeated.

A node on which a filesystem, partition table or the like has been put stays
out, and is not written. *--force* erases that on the nodes that are named, and
then scrubs the pool. A pool that needs such nodes can be mounted with *-o ro*.

## policy [--code CODE|inherit] [--compress HOW|inherit] [--rewrite] [--json] PATH

Shows or sets the code and the compression of a directory or file. A new file
takes each from the nearest directory above it that has one. *inherit* has a
directory follow the one above it again, and gives a file what its directory has
now. *--rewrite* converts existing files, and what they share stays shared.

Releases that cannot compress refuse a pool once anything in it has been set to
*zstd*. The owner of a file or directory can also set the extended attribute
*system.mendfs.compress* to HOW.

## defrag [--json] PATH

Puts a scattered file of a mounted pool in order, or each such file below a
directory, so that hard disks read it quickly. Files that lie well are left
alone. Contents and times do not change, and the files stay usable. It can be
interrupted, and goes on from there when it is run again.

## clone [--json] SOURCE TARGET

Copies a file or a tree within a mounted pool as *cp -a* would, with the caller's
permissions, but shares the data, even of sparse files. SOURCE may be in a
snapshot. TARGET must not exist, and its directory must have the code of every
file that has data. The copies keep their compression. A path that cannot be
copied is reported and passed over, and the exit status is then 1.

## serve (--listen ADDRESS:PORT | --socket FILE) [--tls-psk FILE] [--peer URI]... [--size SIZE] [--insecure] NAME=DISK...

Serves this host's disks to a pool that is mounted elsewhere, and does their
share of repairs, scrubs and degraded reads. See *mendfs-serve*(8).

## codes --nodes N [--tolerate M] [--racks R] [--svg FILE] [--json]

Compares the codes for N nodes in R racks that survive M losses: the space they
leave, and what a repair reads and sends. *--svg* plots that.

## explain CODE --lost C,... [--want C,...] [PLAN] [--rotating] [--network] [--per-host N] [--link-rate SIZE] [--rack-rate SIZE] [--disk-rate SIZE] [--json]

Shows each plan that rebuilds the lost columns, or the wanted ones among them,
and its costs. *--rotating* charges for seeks.

*--network* plans for nodes on hosts that run *mendfs serve*, and prices what
those send. So do *--per-host*, which puts N columns in a row on each host, and
the three rates, which are as in the mount options.

Like *codes*, and *create* on NBD nodes, it names the codes that send least on a
slow network.

# MOUNT OPTIONS

*ro*
	Write nothing at all.

*allow_other*, *allow_root*
	Let other users, or root, in as far as permissions allow. Without root,
	this takes *user_allow_other* in /etc/fuse.conf.

*keyfile=*_FILE_
	The same as *--key-file*. With neither a file nor a terminal, the passphrase
	is asked for through *systemd-ask-password*(1).

*encrypted*
	Refuse a pool that is not encrypted, as a key file does. Use it wherever a
	passphrase is typed.

*degraded*
	Mount although half of the nodes or more are missing, or although the
	pool may still be mounted on the host that exports its disks. It is your
	word that the pool is not in use elsewhere.

*salvage*
	With *ro*: mount although more nodes are missing than the code tolerates,
	or the journal is damaged, to copy what is left.

*repair_delay=*_TIME_
	How long a node may be away before its columns are rebuilt on a spare or
	on the other nodes. With no redundancy left, nothing waits. The default
	is 10m.

*repair_rate=*_SIZE_
	Rebuild at most this much each second.

*link_rate=*_SIZE_, *rack_rate=*_SIZE_, *disk_rate=*_SIZE_
	What a host's link, the way into or out of a failure domain, and a disk
	carry each second. With nodes on the network they choose among repair
	plans, and limit nothing. A link is by default as fast as the interface
	that leads to the nodes, or else 1 Gbit/s, and a domain has one link's
	worth. A disk is taken for 150 MB/s if it rotates, and else 500 MB/s.

*deadline=*_TIME_
	Fail a node that makes no progress for this long: from 100ms to 1h, by
	default 20s. If more nodes hang together than the pool tolerates, none is
	failed, and programs wait until they answer or the pool is unmounted.

*device_wait=*_TIME_
	Wait this long for block devices that have not appeared. The default is
	15s for *mount*(8) in the first five minutes after boot, and otherwise 0.

*heartbeat*
	Keep a heartbeat against other hosts, as a pool with an NBD node always
	does. Use it on disks that another host can reach.

*snapdir=*_NAME_
	Show snapshots under this name rather than *.snapshots*, or with *none*
	not at all. The directory is there once the pool has had a snapshot. A real
	file or directory of that name comes first, and hides it.

*on_event=*_PROGRAM_
	Run PROGRAM for each event; see EVENTS.

*relatime*, *noatime*, *strictatime*
	When to record that a file was read. The first is the default. With the
	last, files that are open only for reading bypass the kernel's cache.

*discard*, *nodiscard*
	Whether to trim space as soon as a commit frees it; see *trim*. The second is
	the default.

*remount*
	Change the options of the pool at MOUNTPOINT, whose nodes need not be named.
	Those that can change are *ro* and *rw*, the three for access times,
	*discard*, *repair_delay*, *repair_rate*, and those that follow but for
	SELinux's. A pool that was first mounted *ro* cannot become *rw*.

*nosuid*, *nodev*, *noexec*, *sync*, *dirsync*, their opposites, and SELinux's
*context=* options are as in *mount*(8). Without root, a mount is always
*nosuid,nodev*. Options for *mount*(8) and systemd, such as *defaults*,
*noauto*, *nofail*, *user*, *\_netdev* and *x-systemd.\**, are accepted.

# EVENTS

The daemon logs each event to syslog. The *on_event* program gets the event's
name, the pool's state and the mount point as arguments, and MENDFS_EVENT,
MENDFS_STATE, MENDFS_MOUNTPOINT, MENDFS_POOL, MENDFS_NODE and MENDFS_MESSAGE in
its environment. It is killed after a minute.

The events are *state*, for a change of state; *node-missing*, *node-failed*,
*node-returned*, *node-removed*, *node-rolled-back*, *node-diverged*,
*node-unfit*, *not-a-node*, *forged-root* and *spare-used*;
*healed*, *damaged*, *repaired* and *scrubbed*;
*catalog-full* and *catalog-overdrawn*; *key-added*, *key-removed* and
*keys-changed*;
*suspended* and *resumed*; *stalled* and *stall-ended*; and *waiting* and
*taken-over*, when another program or host has the pool.

# LIMITS

A pool holds files until its nodes are full. Metadata, the *catalog*, takes its
room from the same free space as data, so its limit grows with the pool. *status*
shows that limit, and *df -i* shows it as files of 256 bytes each. A byte of the
catalog takes 2(M+1) on the nodes, where M is the losses tolerated.

```
             takes of the catalog           most in any pool
a file       150 to 700 bytes, by its name  16 billion, at 256 bytes
an extent    about 50 bytes                 70 billion
data         under 1/3000 of its columns    over 10 PiB
the catalog                                 3.9 TiB
```

The first extent is counted with its file, and a file gains one for each write
that does not follow the last. The sizes are the growth of *catalog.used_bytes*
over thousands of each. A pool that began on nodes under 512 MiB and tolerates
more than two losses has a lower ceiling: 2.4 TiB or more at four, and a billion
files at fifteen.

```
when                      what happens
the catalog is at 90%     status says so, and the event catalog-full
data or catalog is full   making or writing a file gives ENOSPC
half the reserve is used  so does a rename, a change of attributes or
                          a hole, if it makes the catalog larger
always                    deleting, add and replace work, and what is
                          freed counts at once
```

Input past one of these limits is refused before anything is written:

```
nodes in a pool                 128
size of a node                  16 MiB or more; 2^31 columns are used
size of a directory node        under 16 TiB
columns in a stripe             64
losses that a code tolerates    15
symbols in a column (α)         4096
keys of a pool                  8
codes ever in a pool            24
size of a file                  2^63 - 1 bytes
name of a file or snapshot      255 bytes
snapshots ever in a pool        16,777,214
value of an extended attribute  64 KiB
name of a pool or domain        63 bytes
path or URI of a node           1023 bytes
paths on a command line         256
request to a daemon             1 MiB
clients of a daemon             64 at once
```

Only root and the user who mounted a pool can control it, and only from the
network namespace of its daemon.

# EXIT STATUS

0 done, 1 failed, 2 wrong usage. For *fsck*, see *fsck.mendfs*(8).

# ENVIRONMENT

*NO_COLOR*
	Print no colours.

*MENDFS_IO=threads*
	Do not use io_uring.

*MENDFS_KERNEL*
	The arithmetic to use, such as *avx2*, instead of the CPU's fastest.

# EXAMPLES

Make a pool that survives the loss of two disks, and replace one:

```
mendfs create --name photos --code 4+2 /dev/sd[b-g]
mendfs mount -o allow_other LABEL=photos /srv/photos
mendfs replace --node 2 --with /dev/sdh --wait /srv/photos
```

Scrub it every month, and take a snapshot every hour:

```
systemctl enable --now mendfs-scrub@srv-photos.timer
systemctl enable --now mendfs-snapshot@srv-photos.timer
```

# SEE ALSO

*mkfs.mendfs*(8), *mount.mendfs*(8), *umount.fuse.mendfs*(8), *fsck.mendfs*(8),
*mendfs-serve*(8), *nbdkit*(1)
