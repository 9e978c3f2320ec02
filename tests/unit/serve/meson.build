job_reference = files('reference.c')
test('job', executable('job_test', 'job_test.c', 'draft.c', job_reference, dependencies: support),
     suite: 'serve', timeout: 600)
test('shares', executable('share_test', 'share_test.c', dependencies: support), suite: 'serve')

hosts_test = executable('hosts_test', 'hosts_test.c', 'draft.c', dependencies: support)

# Only a sanitizer that is a shared library can be loaded into nbdkit.
if nbdkit.found() and (get_option('b_sanitize') == 'none' or cc.get_id() == 'gcc')
  test('hosts', hosts_test, env: {'MENDFS': mendfs.full_path()}, depends: mendfs, suite: 'serve',
       timeout: 600)
endif
