mendfs = executable('mendfs',
  'codes.c', 'codes_compare.c', 'codes_plot.c', 'explain.c', 'explain_print.c', 'main.c',
  'output.c',
  dependencies: [backend, jansson, cc.find_library('m')],
  install: true)
