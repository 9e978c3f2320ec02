test_codes = executable('test-codes',
  'field_test.c', 'figures_test.c', 'fixture.c', 'fold_test.c', 'format_test.c', 'main.c',
  'memory_test.c',
  'name_test.c', 'planner_test.c', 'recovery_test.c', 'shape_test.c', 'verifier_test.c',
  'network_test.c',
  link_args: '-Wl,--wrap=malloc,--wrap=calloc,--wrap=aligned_alloc,--wrap=free',
  dependencies: [codes, check])
test('codes', test_codes, suite: 'unit', timeout: 900)

test('codes-commands',
  executable('test-codes-commands', 'command_test.c', dependencies: [codes, check, jansson]),
  env: {'MENDFS': mendfs.full_path()}, depends: mendfs, suite: 'unit', timeout: 300)
