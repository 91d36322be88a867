"""Sorting in lanes. A network makes the same comparisons whatever the data."""

from mcsim.kernels.algebra.elementary import maximum, minimum
from mcsim.kernels.compiler import routine
from mcsim.kernels.lanes import Block


@routine
def sort(x: Block) -> None:
    """Batcher's merge exchange, for any length: Knuth, volume 3, algorithm 5.2.2M."""
    n, largest = len(x), 1
    while 2 * largest < n:
        largest *= 2
    run = largest
    while run:
        # Compare i with i + gap, for each i whose bit `run` equals `offset`.
        gap, offset, reach = run, 0, largest
        while gap:
            i = offset
            while i < n - gap:
                low, high = x[i], x[i + gap]
                x[i], x[i + gap] = minimum(low, high), maximum(high, low)
                i = (((i | run) + 1) & ~run) | offset
            gap, offset, reach = reach - run, run, reach // 2
        run //= 2
