/* A stock of io_uring instances. A batch borrows one, so its thread waits with no hand-over. */
#pragma once

#include <liburing.h>

/* NULL where io_uring is forbidden, or turned off with MENDFS_IO=threads. */
struct io_uring *ring_borrow(void);

/* The ring has nothing in flight. */
void ring_return(struct io_uring *ring);
