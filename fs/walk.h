/* Visiting the regular files of a tree, while others change it. */
#pragma once

#include "fs/fs.h"

/* With no lock held. -ENOENT says that the file has been deleted meanwhile, and stops nothing. */
typedef int file_visitor(void *context, uint64_t directory, uint64_t file);

/* Depth first, in the order of listings, until `visit` fails. */
int walk_files(struct fs *fs, uint64_t top, file_visitor *visit, void *context);
