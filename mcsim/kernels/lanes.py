"""The vector type that kernels are written in.

A residual recursion is a chain of dependent multiply-adds, so one series cannot use a vector
unit, but WIDTH series side by side can. A `Lanes` holds one double for each. Lanes never mix, so
no result depends on WIDTH or on a series' neighbours.

The names here only declare the language; `compiler.lowering` gives each its LLVM instructions.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Generic, TypeVar, overload

from mcsim.kernels.target import TARGET

# Using two AVX-512 registers for each value hides the latency of a recursion. Processors with
# narrower vectors have too few registers for so many lanes.
WIDTH = 16 if "+avx512f" in TARGET.features else 8
# The largest WIDTH on any processor. It is used wherever a result must not depend on the processor.
WIDEST = 16
MAX_ORDER = 20

_Item = TypeVar("_Item")


class Mask:
    """A vector of WIDTH truth values, one for each of the series that are processed together."""

    if TYPE_CHECKING:

        def __and__(self, other: Mask | bool) -> Mask: ...
        def __or__(self, other: Mask | bool) -> Mask: ...
        def __invert__(self) -> Mask: ...


class Lanes:
    """A vector of WIDTH doubles, one for each of the series that are processed together. Each
    position is called a lane. A plain number in an expression has that value in every lane."""

    if TYPE_CHECKING:

        def __add__(self, other: Lanes | float) -> Lanes: ...
        def __radd__(self, other: float) -> Lanes: ...
        def __sub__(self, other: Lanes | float) -> Lanes: ...
        def __rsub__(self, other: float) -> Lanes: ...
        def __mul__(self, other: Lanes | float) -> Lanes: ...
        def __rmul__(self, other: float) -> Lanes: ...
        def __truediv__(self, other: Lanes | float) -> Lanes: ...
        def __rtruediv__(self, other: float) -> Lanes: ...
        def __neg__(self) -> Lanes: ...
        def __abs__(self) -> Lanes: ...
        def __lt__(self, other: Lanes | float) -> Mask: ...
        def __le__(self, other: Lanes | float) -> Mask: ...
        def __gt__(self, other: Lanes | float) -> Mask: ...
        def __ge__(self, other: Lanes | float) -> Mask: ...
        def __eq__(self, other: Lanes | float) -> Mask: ...  # type: ignore[override]
        def __ne__(self, other: Lanes | float) -> Mask: ...  # type: ignore[override]


class View(Generic[_Item]):
    """Contiguous memory, unchecked and not owned. `view[a:b]` is a view of the same memory."""

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, index: int) -> _Item: ...
        @overload
        def __getitem__(self, index: slice) -> View[_Item]: ...
        def __getitem__(self, index: int | slice) -> _Item | View[_Item]: ...
        def __setitem__(self, index: int, value: _Item | float) -> None: ...
        def __len__(self) -> int: ...


# These are the types of the arrays that a kernel may take.
# A `Block` has the shape (rows, WIDTH), and holds WIDTH series or vectors side by side. `Blocks`
# has the shape (count, rows, WIDTH), and holds a batch of blocks, or WIDTH matrices. `Numbers` and
# `Table` are plain arrays of one and two dimensions, and `Integers` is a vector of int64.
Block = View[Lanes]
Blocks = View[Block]
Numbers = View[float]
Table = View[Numbers]
Integers = View[int]


def splat(value: float) -> Lanes:
    """Make a vector whose WIDTH elements all equal `value`."""
    raise NotImplementedError


def where(mask: Mask, yes: Lanes | float, no: Lanes | float) -> Lanes:
    """Choose `yes` where the mask is true and `no` elsewhere, element by element, like
    `numpy.where`."""
    raise NotImplementedError


def any_lane(mask: Mask) -> bool:
    """Whether any element of the mask is true."""
    raise NotImplementedError


def sqrt(x: Lanes) -> Lanes:
    """The square root, correctly rounded."""
    raise NotImplementedError


def exponent(x: Lanes) -> Lanes:
    """floor(log2 x) of a positive normal number."""
    raise NotImplementedError


def mantissa(x: Lanes) -> Lanes:
    """x / 2**exponent(x), in [1, 2)."""
    raise NotImplementedError


def bit_length(value: int) -> int:
    """The place of the highest bit that is set, from 1; 0 for zero and 64 for a negative number."""
    raise NotImplementedError


def uniform(seed: Lanes, index: int) -> Lanes:
    """The uniform random number on [0, 1) at position `index` of each seed's SplitMix64
    sequence."""
    raise NotImplementedError


def vector(rows: int) -> Block:
    """Allocate `rows` vectors of zeros on the stack. They last until the calling function returns,
    so never call this in a loop."""
    raise NotImplementedError


def matrix(rows: int, columns: int) -> Blocks:
    """Allocate a matrix of zeros on the stack, for each of the series that are processed together.
    Never call this in a loop."""
    raise NotImplementedError


def registers() -> Block:
    """Allocate MAX_ORDER vectors, without setting them. They stay in the processor's registers if
    every index is known when compiling."""
    raise NotImplementedError


def column(rows: Table, first: int, t: int) -> Lanes:
    """Gather element t of the WIDTH rows from `first` on into one vector. If the rows run out, the
    last is repeated."""
    raise NotImplementedError


def two_columns(rows: Table, first: int, t: int) -> tuple[Lanes, Lanes]:
    """Gather columns t and t + 1 as `column` does, in about the time that one takes."""
    raise NotImplementedError


def copy_lane(target: Block, lane: int, source: Block, its_lane: int) -> None:
    """Copy one series, at position `its_lane` of the block `source`, to position `lane` of the
    block `target`."""
    raise NotImplementedError


def prefetch(numbers: Numbers, index: int) -> None:
    """Start to load numbers[index] into the cache. The index may be out of range."""
    raise NotImplementedError


def by_lane(block: Block) -> Table:
    """View a block's memory as a table of plain numbers, indexed by row and then by the series'
    position in the block."""
    raise NotImplementedError
