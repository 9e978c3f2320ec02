foreach name : ['admission', 'cold', 'ledger']
  test(name, executable(name + '_test', name + '_test.c', '../fs/fixture.c', dependencies: model),
       suite: 'fs', timeout: 600)
endforeach

test('lock', executable('lock_test', 'lock_test.c', dependencies: support), suite: 'fs')
