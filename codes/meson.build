isal = dependency('libisal')

codes_sources = files(
  'arena.c', 'array.c', 'bounds.c', 'builder.c', 'cache.c', 'candidates.c', 'choose.c', 'code.c',
  'eliminate.c', 'executor.c', 'field.c', 'fold.c', 'generated.c', 'kernel.c', 'kernel_check.c',
  'kernel_x86.c', 'name.c', 'plan.c', 'program.c', 'survey.c', 'system.c', 'verify.c',
  'condense.c', 'route.c',
  'families/clay.c', 'families/evenodd.c', 'families/hadamard.c', 'families/less.c',
  'families/mbcr.c', 'families/miser.c', 'families/rack.c', 'families/rdp.c', 'families/rs.c',
  'families/twin.c', 'families/xcode.c')

codes = declare_dependency(
  link_with: static_library('codes', codes_sources, dependencies: [base, isal]),
  dependencies: [base, isal])
