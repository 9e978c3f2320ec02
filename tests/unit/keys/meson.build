test('crypto', executable('crypto_test', 'crypto_test.c', dependencies: support), suite: 'unit')
test('key-slots',
     executable('slots_test', 'slots_test.c', '../fs/fixture.c',
                link_args: '-Wl,--wrap=key_stretch', dependencies: support),
     suite: 'fs', timeout: 600)
test('spill', executable('spill_test', 'spill_test.c', dependencies: support), suite: 'fs')
