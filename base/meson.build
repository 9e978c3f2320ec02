gcrypt = dependency('libgcrypt', version: '>= 1.10')

base = declare_dependency(
  link_with: static_library('base',
    'background.c', 'buffer.c', 'clock.c', 'crypto.c', 'error.c', 'lock.c', 'parallel.c',
    'path.c', 'quota.c', 'secret.c', 'table.c', 'text.c', 'turnstile.c',
    include_directories: top, dependencies: gcrypt),
  include_directories: top,
  dependencies: [threads, gcrypt])
