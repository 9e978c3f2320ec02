mkfs.mendfs(8)

# NAME

mkfs.mendfs - make a mendfs pool

# SYNOPSIS

*mkfs.mendfs* [*--code* _CODE_] [*--encrypt*] [*--key-file* _FILE_] [*--media* disk|flash] [*--name* _NAME_] [*--spare-space* _N_] [*--size* _SIZE_] [*--force*] _NODE_[@_DOMAIN_]...

# DESCRIPTION

*mkfs.mendfs* is another name for *mendfs create*. *mendfs*(8) describes its
options.

# EXAMPLE

```
mkfs -t mendfs --name photos /dev/sd[b-g]
```

# SEE ALSO

*mendfs*(8), *mount.mendfs*(8), *mkfs*(8)
