executable('null-fuse', 'null_fuse.c', dependencies: [fuse_adapter, libfuse])
executable('bench-codec', 'codec.c', dependencies: codes)
executable('populate', 'populate.c', dependencies: support)
executable('platter-fuse', 'platter.c', 'platter_fuse.c',
  dependencies: [base, libfuse, cc.find_library('m')])
