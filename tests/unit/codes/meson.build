test_codes = executable('test-codes',
  'figures_test.c', 'fixture.c', 'main.c', 'recovery_test.c',
  dependencies: [codes, check])
test('codes', test_codes, suite: 'unit', timeout: 300)
