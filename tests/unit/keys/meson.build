test('crypto', executable('crypto_test', 'crypto_test.c', dependencies: support), suite: 'unit')
