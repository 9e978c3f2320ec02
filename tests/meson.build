check = dependency('check')

subdir('unit/codes')
