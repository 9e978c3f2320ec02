project('mendfs', 'c',
  version: '0.1.0',
  meson_version: '>= 1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'])

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE', '-D_FILE_OFFSET_BITS=64',
  '-DMENDFS_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments('-Wshadow', '-Wstrict-prototypes', '-Wmissing-prototypes',
                             '-Wformat=2', '-Wno-format-nonliteral', '-Wno-format-truncation'),
  language: 'c')

# See base/debug.h.
if get_option('checks').enabled() or (get_option('checks').auto() and
    (get_option('optimization') == '0' or get_option('b_sanitize') != 'none'))
  add_project_arguments('-DDEBUG_CHECKS=1', language: 'c')
endif

top = include_directories('.')
threads = dependency('threads')
jansson = dependency('jansson')

# Each layer links only the ones before it.
subdir('base')
subdir('codes')
subdir('backend')
subdir('serve')
subdir('fs')
subdir('tools')

subdir('contrib')
subdir('docs/man')

if get_option('tests')
  subdir('tests')
endif
