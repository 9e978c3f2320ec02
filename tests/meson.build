check = dependency('check')

subdir('unit/codes')
subdir('support')
subdir('model')
subdir('crash')
subdir('fuzz')
subdir('bench')
