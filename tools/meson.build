plugin_directory = get_option('libdir') / 'mendfs'
nbdkit = dependency('nbdkit', version: '>= 1.30', required: get_option('serve').require(nbd.found()))
plugin = []
if nbdkit.found()
  plugin = shared_module('nbdkit-mendfs-plugin', 'plugin.c', 'plugin_signals.c', name_prefix: '',
                         dependencies: [serve, nbdkit], gnu_symbol_visibility: 'hidden',
                         link_args: ['-Wl,--exclude-libs,ALL', '-Wl,-z,nodelete'],
                         install: true, install_dir: plugin_directory)
endif

mendfs = executable('mendfs',
  'add.c', 'advice.c', 'arguments.c', 'ask.c', 'bare_word.c', 'clone.c', 'clone_tree.c', 'codes.c',
  'codes_compare.c', 'codes_plot.c', 'create.c', 'daemon.c', 'defrag.c', 'events.c', 'explain.c',
  'explain_print.c', 'fsck.c', 'guess.c', 'key.c', 'key_source.c', 'key_text.c', 'list.c',
  'listener.c', 'main.c', 'mount.c', 'mount_options.c', 'mounts.c', 'nodes.c', 'online.c',
  'output.c', 'policy.c', 'privileges.c', 'prompt.c', 'remount.c', 'remove.c', 'repair.c',
  'replace.c', 'report.c', 'scrub.c', 'serve.c', 'snapshot.c', 'snapshot_print.c', 'status.c',
  'status_advice.c', 'status_print.c', 'status_prometheus.c', 'sync.c', 'trim.c', 'umount_helper.c',
  'unlisted.c', 'unmount.c',
  dependencies: [fuse_adapter, cc.find_library('m')],
  c_args: ['-DPLUGIN_DIRECTORY="@0@"'.format(plugin_directory),
           '-DPLUGIN_INSTALLED="@0@"'.format(get_option('prefix') / plugin_directory)],
  link_depends: plugin,
  install: true)
