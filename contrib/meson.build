prefix = get_option('prefix')
bindir = prefix / get_option('bindir')
datadir = get_option('datadir')

# A relative link also works in a staged tree.
side_by_side = get_option('bindir') == 'bin' and get_option('sbindir') == 'sbin'
link_target = side_by_side ? '../bin/mendfs' : bindir / 'mendfs'
foreach name : ['mkfs.mendfs', 'mount.mendfs', 'mount.fuse.mendfs',
                'fsck.mendfs', 'umount.fuse.mendfs']
  install_symlink(name, pointing_to: link_target, install_dir: get_option('sbindir'))
endforeach

# mount(8) and umount(8) look for their helpers in /sbin alone.
if prefix == '/usr/local'
  foreach name : ['mount.mendfs', 'mount.fuse.mendfs', 'umount.fuse.mendfs']
    install_symlink(name, pointing_to: bindir / 'mendfs', install_dir: '/sbin')
  endforeach
endif

configure_file(input: 'udev/64-mendfs.rules.in', output: '@BASENAME@',
               configuration: {'bindir': bindir}, install_dir: 'lib/udev/rules.d')
foreach unit : ['systemd/mendfs-scrub@', 'systemd/mendfs-snapshot@']
  configure_file(input: unit + '.service.in', output: '@BASENAME@',
                 configuration: {'bindir': bindir}, install_dir: 'lib/systemd/system')
  install_data(unit + '.timer', install_dir: 'lib/systemd/system')
endforeach
if nbdkit.found()
  configure_file(input: 'systemd/mendfs-serve.service.in', output: '@BASENAME@',
                 configuration: {'bindir': bindir}, install_dir: 'lib/systemd/system')
endif

install_data('completion/mendfs.bash', rename: 'mendfs',
             install_dir: datadir / 'bash-completion/completions')
install_data('completion/_mendfs', install_dir: datadir / 'zsh/site-functions')
