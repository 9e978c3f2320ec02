support = declare_dependency(
  link_with: static_library('support', 'harness.c', 'medium.c', 'rack.c', 'rig.c',
                            dependencies: fs),
  dependencies: fs)
