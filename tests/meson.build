check = dependency('check')

subdir('unit/codes')
subdir('support')
subdir('unit/fs')
subdir('model')
subdir('crash')
subdir('fuzz')
subdir('bench')
