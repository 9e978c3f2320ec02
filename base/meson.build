base = declare_dependency(
  link_with: static_library('base', 'error.c', include_directories: top),
  include_directories: top,
  dependencies: threads)
