foreach name, wrapped : {'columns': [], 'metadata': [], 'secrecy': ['-Wl,--wrap=aead_encrypt']}
  test('encrypted-' + name,
       executable(name + '_test', name + '_test.c', '../fs/fixture.c', link_args: wrapped,
                  dependencies: model),
       suite: 'cipher', timeout: 600)
endforeach
