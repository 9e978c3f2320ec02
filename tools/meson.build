mendfs = executable('mendfs',
  'add.c', 'arguments.c', 'ask.c', 'codes.c', 'codes_compare.c', 'codes_plot.c', 'create.c',
  'clone.c', 'clone_tree.c', 'daemon.c', 'defrag.c',
  'events.c', 'explain.c', 'explain_print.c', 'fsck.c', 'list.c', 'main.c', 'mount.c',
  'mount_options.c', 'mounts.c', 'nodes.c', 'online.c', 'output.c', 'policy.c', 'privileges.c',
  'remove.c', 'repair.c', 'replace.c', 'report.c', 'scrub.c', 'status.c', 'status_print.c',
  'status_prometheus.c', 'sync.c', 'umount_helper.c', 'unmount.c',
  dependencies: [fuse_adapter, cc.find_library('m')],
  install: true)
