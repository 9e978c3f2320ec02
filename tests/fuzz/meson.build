# With clang and -Dc_args=-fsanitize=fuzzer-no-link these are libFuzzer's programs. In any other
# build they replay the inputs that are named, which is handy under a debugger.
fuzzing = '-fsanitize=fuzzer-no-link' in get_option('c_args')
targets = {'label': 'label.c', 'root': 'root.c', 'journal': 'journal.c', 'pagemap': 'pagemap.c',
           'codename': 'codename.c', 'control': 'control.c', 'frames': 'frames.c',
           'job': ['job.c', job_reference],
           'ledger': 'pagemap.c', 'ledger-root': 'root.c', 'keyring': 'keyring.c'}

fuzzers = []
foreach name, source : targets
  link_args = fuzzing ? ['-fsanitize=fuzzer'] : []
  if name == 'control'
    link_args += '-Wl,--wrap=path_is_same,--wrap=path_is_within'
  elif name == 'keyring'
    link_args += '-Wl,--wrap=key_stretch'
  endif
  fuzzer = executable('fuzz-' + name, source, 'specimen.c', fuzzing ? [] : 'replay.c',
                      c_args: name.startswith('ledger') ? '-DWITH_LEDGER=1' : [],
                      link_args: link_args, dependencies: [support, serve])
  fuzzers += fuzzer
  if fuzzing
    test('fuzz-' + name, find_program('run'), args: [fuzzer, '4'], suite: 'fuzz', timeout: 300)
  endif
endforeach
alias_target('fuzzers', fuzzers)
