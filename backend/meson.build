xxhash = dependency('libxxhash')
nbd = dependency('libnbd', version: '>= 1.12', required: get_option('nbd'))
backend_libraries = [codes, xxhash, dependency('liburing'), dependency('sqlite3'),
                     dependency('blkid'), dependency('libzstd')]

backend_sources = files(
  'node/ballast.c', 'node/batch.c', 'node/census.c',
  'node/checksum.c', 'node/device.c', 'node/devices.c',
  'node/directory.c', 'node/file.c', 'node/health.c', 'node/heartbeat.c', 'node/host.c',
  'node/faults.c', 'node/keyring.c',
  'node/label.c', 'node/label_read.c',
  'node/probe.c', 'node/ring.c', 'node/rooms.c', 'node/roster.c',
  'node/signature.c', 'node/slots.c', 'node/slowness.c', 'node/store.c', 'node/strain.c',
  'node/root_cipher.c', 'node/trim.c', 'node/turns.c', 'node/uri.c',
  'node/link.c', 'job/compute.c', 'job/digest.c',
  'job/errand.c', 'job/format.c', 'job/job.c',
  'node/interface.c', 'repair/delegate.c',
  'remote/here.c', 'remote/hosts.c', 'remote/remote.c', 'remote/run.c', 'remote/share.c',
  'catalog/carry.c', 'catalog/catalog.c', 'catalog/journal.c', 'catalog/ledger.c',
  'catalog/lineage.c', 'catalog/loads.c', 'catalog/mirror_list.c', 'catalog/mirrors.c',
  'catalog/overlay.c', 'catalog/page_cache.c', 'catalog/pages.c', 'catalog/pages_copies.c',
  'catalog/record.c', 'catalog/root.c', 'catalog/scatter.c', 'catalog/tree.c',
  'catalog/journal_block.c', 'catalog/page_cipher.c', 'catalog/unit.c',
  'catalog/tree_mend.c', 'catalog/vfs.c',
  'stripe/codec.c', 'stripe/columns.c', 'stripe/confirm.c', 'stripe/damage.c', 'stripe/fetch.c',
  'stripe/assist.c', 'stripe/capsule.c', 'stripe/data.c', 'stripe/decrypt.c', 'stripe/encode.c',
  'stripe/image.c', 'stripe/reader.c', 'stripe/recover.c', 'stripe/retired.c', 'stripe/seal.c',
  'stripe/shortcut.c', 'stripe/space.c', 'stripe/stripe.c', 'stripe/stripe_cache.c',
  'stripe/stripes.c', 'stripe/sums.c', 'stripe/unflushed.c', 'stripe/writer.c',
  'stripe/decoder.c', 'stripe/frame_codec.c', 'stripe/frame_rows.c', 'stripe/frames.c',
  'stripe/writer_commit.c', 'stripe/writer_frames.c',
  'pool/admit.c', 'pool/assemble.c', 'pool/codes.c', 'pool/commit.c', 'pool/create.c',
  'pool/discover.c', 'pool/handover.c', 'pool/members.c', 'pool/mend.c', 'pool/open.c',
  'pool/overdraft.c', 'pool/pool.c', 'pool/redundancy.c', 'pool/rejoin.c', 'pool/rollback.c',
  'pool/hot_spare.c', 'pool/lineup.c', 'pool/search.c', 'pool/spare.c', 'pool/stall.c',
  'pool/throttle.c', 'pool/timer.c', 'pool/trim.c', 'pool/unfit.c', 'pool/watch.c',
  'pool/assemble_keys.c', 'pool/keys.c', 'pool/unlock.c',
  'repair/estimate.c', 'repair/inspect.c',
  'repair/balance.c', 'repair/flights.c', 'repair/pace.c', 'repair/parity.c',
  'repair/rebuild.c', 'repair/refill.c', 'repair/repairer.c', 'repair/room.c',
  'repair/scrub.c', 'repair/sweep.c', 'repair/targets.c', 'repair/totals.c')

backend_arguments = []
if nbd.found()
  backend_sources += files('node/nbd.c', 'node/link_nbd.c')
  backend_libraries += nbd
  backend_arguments += '-DHAVE_NBD'
endif
if cc.has_header('xxh_x86dispatch.h') and cc.has_function('XXH3_64bits_withSeed_dispatch',
                                                          dependencies: xxhash)
  backend_arguments += '-DHAVE_XXH_DISPATCH'
endif

backend = declare_dependency(
  link_with: static_library('backend', backend_sources, c_args: backend_arguments,
                            dependencies: backend_libraries),
  dependencies: backend_libraries)
