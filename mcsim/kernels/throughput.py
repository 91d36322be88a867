"""The yardstick for the other kernels: multiply-adds that wait for nothing."""

from mcsim.kernels.compiler import kernel
from mcsim.kernels.lanes import WIDTH, Block, registers, splat

CHAINS = 10 if WIDTH == 16 else 6  # as many as the registers hold


@kernel
def multiply_add(turns: int, out: Block) -> None:
    chains, half = registers(), splat(0.5)
    for j in range(CHAINS):
        chains[j] = out[0] + j
    for _ in range(turns):
        for j in range(CHAINS):
            chains[j] = chains[j] * half + half
    for j in range(CHAINS):
        out[0] += chains[j]
