"""How a fit ended. Kernels return these codes, since warnings are not thread-safe."""

OK, BOUNDARY, MAX_ITER, FAILED = range(4)
STATUS_NAMES = ("ok", "boundary", "max_iter", "failed")
