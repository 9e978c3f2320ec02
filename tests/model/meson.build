model = declare_dependency(
  link_with: static_library('model', 'chores.c', 'commons.c', 'crew.c', 'model.c', 'operations.c',
                            'worker.c', dependencies: support),
  dependencies: support)

# No timeouts: the long modes take hours, and note_progress() stops a program that is stuck.
test('model', executable('test-model', 'model_test.c', 'album.c', dependencies: model),
     suite: 'model', timeout: 0)
test('full', executable('test-full', 'full_test.c', 'hoard.c', dependencies: model),
     suite: 'model', timeout: 0)
test('soak', executable('test-soak', 'soak.c', dependencies: model),
     suite: 'soak', timeout: 0, priority: 1)
