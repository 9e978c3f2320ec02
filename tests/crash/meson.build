test('power-cuts',
     executable('test-power-cuts', 'power.c', 'activities.c', 'cut.c', 'trial.c',
                dependencies: model),
     suite: 'crash', timeout: 0)

wrapped = []
foreach name : ['malloc', 'calloc', 'realloc', 'aligned_alloc', 'buffer_new', 'buffer_zeroed']
  wrapped += '-Wl,--wrap=' + name
endforeach
test('failures',
     executable('test-failures', 'failures.c', 'allocator.c', link_args: wrapped,
                dependencies: model),
     suite: 'crash', timeout: 0)
test('replacing',
     executable('test-replacing', 'replacing.c', 'allocator.c', 'cut.c', 'trial.c',
                link_args: wrapped, dependencies: model),
     suite: 'crash', timeout: 0)
