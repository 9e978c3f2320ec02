serve = declare_dependency(
  link_with: static_library('serve', 'calls.c', 'columns.c', 'disk.c', 'held.c', 'peers.c',
                            'run.c', 'session.c', dependencies: backend),
  dependencies: backend)
