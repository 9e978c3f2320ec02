test('crypto', executable('crypto_test', 'crypto_test.c', dependencies: support), suite: 'unit')
test('key-slots', executable('slots_test', 'slots_test.c', '../fs/fixture.c', dependencies: support),
     suite: 'fs', timeout: 600)
