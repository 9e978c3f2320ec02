fs_sources = files(
  'acl.c', 'attributes.c', 'compression.c', 'defrag.c', 'deletion.c', 'fs.c', 'holds.c', 'names.c',
  'policy.c', 'rename.c', 'walk.c',
  'data/cargo.c', 'data/defragger.c', 'data/packer.c', 'data/rewrite.c',
  'data/cleaner.c', 'data/extent.c', 'data/mover.c', 'data/read.c', 'data/victims.c',
  'data/compressing.c', 'data/framing.c', 'data/reframe.c', 'data/write.c',
  'data/copy.c', 'data/extent_history.c', 'data/owner.c', 'data/repoint.c', 'data/shares.c',
  'data/chunks.c', 'data/gather.c', 'data/neighbours.c', 'data/streams.c',
  'snapshot/name.c', 'snapshot/retention.c',
  'snapshot/diff.c', 'snapshot/paths.c', 'snapshot/reap.c', 'snapshot/rollback.c',
  'snapshot/snapshot.c',
  'tables/entry.c', 'tables/history.c', 'tables/inode.c', 'tables/snapshot.c', 'tables/xattr.c',
  'check/audit.c', 'check/check.c', 'check/damaged.c', 'check/findings.c', 'check/history.c',
  'check/frames.c', 'check/indexes.c', 'check/rules.c', 'check/union.c',
  'control/admin.c', 'control/call.c', 'control/channel.c', 'control/json.c', 'control/server.c',
  'control/defrag.c', 'control/changes.c', 'control/policy.c', 'control/snapshots.c',
  'control/keys.c', 'control/scrub.c', 'control/status.c', 'control/trim.c')

fs = declare_dependency(
  link_with: static_library('fs', fs_sources, dependencies: [backend, jansson]),
  dependencies: [backend, jansson])

fuse_sources = files(
  'fuse/caller.c', 'fuse/chattr.c', 'fuse/contents.c',
  'fuse/detached.c', 'fuse/direct.c', 'fuse/durability.c', 'fuse/holes.c',
  'fuse/inside.c', 'fuse/loop.c', 'fuse/mapped.c', 'fuse/operations.c', 'fuse/reply.c',
  'fuse/refresh.c', 'fuse/session.c', 'fuse/snapdir.c',
  'fuse/sync_hook.c', 'fuse/trail.c', 'fuse/tuning.c', 'fuse/writeback.c')

# 3.13 brought fuse_session_custom_io(), but it garbles every setxattr request.
libfuse = dependency('fuse3', version: '>= 3.14')
fuse_adapter = declare_dependency(
  link_with: static_library('fuse-adapter', fuse_sources, dependencies: [fs, libfuse]),
  dependencies: [fs, libfuse.partial_dependency(link_args: true, links: true)])
