"""Runs a command, then prints its exit status, seconds and peak memory.

A child starts with its parent's peak memory, so the parent has to be as small as this.
"""

import os
import sys
import time

start = time.perf_counter()
_, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print(status, time.perf_counter() - start, usage.ru_maxrss)
