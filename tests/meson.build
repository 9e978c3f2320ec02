check = dependency('check')

subdir('unit/codes')
subdir('support')
subdir('fuzz')
subdir('bench')
