base = declare_dependency(
  link_with: static_library('base',
    'background.c', 'buffer.c', 'clock.c', 'error.c', 'lock.c', 'path.c', 'quota.c', 'table.c',
    'text.c', 'turnstile.c',
    include_directories: top),
  include_directories: top,
  dependencies: threads)
