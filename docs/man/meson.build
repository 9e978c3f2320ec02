scdoc = find_program('scdoc', native: true, required: get_option('man'))
pages = ['mendfs', 'mendfs-serve', 'mkfs.mendfs', 'mount.mendfs', 'umount.fuse.mendfs', 'fsck.mendfs']

foreach page : scdoc.found() ? pages : []
  custom_target(page + '.8', input: page + '.8.scd', output: page + '.8', command: scdoc,
                feed: true, capture: true, install: true,
                install_dir: get_option('mandir') / 'man8')
endforeach
