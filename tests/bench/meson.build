executable('null-fuse', 'null_fuse.c', dependencies: [fuse_adapter, libfuse])
executable('bench-codec', 'codec.c', dependencies: codes)
executable('populate', 'populate.c', dependencies: support)
