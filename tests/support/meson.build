support = declare_dependency(
  link_with: static_library('support', 'collision.c', 'forge.c', 'harness.c', 'medium.c',
                            'portrait.c', 'rack.c', 'rig.c', dependencies: fs),
  dependencies: fs)

shared_module('other-isal', 'other_isal.c', dependencies: isal,
              override_options: ['b_sanitize=none'])
