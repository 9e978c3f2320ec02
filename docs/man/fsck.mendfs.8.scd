fsck.mendfs(8)

# NAME

fsck.mendfs - check and correct an unmounted mendfs pool

# SYNOPSIS

*fsck.mendfs* [*-n* | *-y* | *-a* | *-p*] [*-f*] [*--data*] [*--json*] [*--key-file* _FILE_] _NODE_...

# DESCRIPTION

*fsck.mendfs* is *mendfs fsck*, whose options *mendfs*(8) describes, with one
difference: a lone block device stands for all the devices of its pool, as in
*mount.mendfs*(8).

A pool needs no check after a crash, so the last field of its line in
*fstab*(5) can be 0. With *-a* or *-p*, as at boot, only the labels and the
journal are checked, and a missing node that the pool tolerates is no error.
They never ask for a passphrase: without *--key-file*, an encrypted pool is
passed over, with exit status 0.

# EXIT STATUS

0 clean, 1 corrected, 4 errors left, 8 could not run, 16 wrong usage, 32
interrupted.

# EXAMPLE

```
fsck -t mendfs -y /dev/sdb
```

# SEE ALSO

*mendfs*(8), *fsck*(8)
