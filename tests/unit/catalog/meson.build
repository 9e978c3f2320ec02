foreach name : ['admission', 'ledger']
  test(name, executable(name + '_test', name + '_test.c', '../fs/fixture.c', dependencies: model),
       suite: 'fs', timeout: 600)
endforeach
