foreach name : ['ahead', 'audit', 'carry', 'catalog', 'check', 'checkpoint', 'extent_history',
                'compression', 'diff', 'frames', 'growth', 'layout',
                'media', 'parity', 'policy', 'repair', 'retention', 'rollback', 'room',
                'sharing', 'slowness', 'snapshot', 'stall',
                'nameless', 'protection', 'trim']
  test(name, executable(name + '_test', name + '_test.c', 'fixture.c', dependencies: support),
       suite: 'fs', timeout: 600)
endforeach

foreach name : ['spare', 'spread']
  test(name,
       executable(name + '_test', name + '_test.c', 'fixture.c', 'wide.c', dependencies: support),
       suite: 'fs', timeout: 600)
endforeach
