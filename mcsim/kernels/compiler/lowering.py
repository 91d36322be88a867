"""Teaches Numba the language of `lanes`: a type and a few LLVM instructions for each name."""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mcsim.kernels import lanes
from mcsim.kernels.compiler.interface import view_layout
from mcsim.kernels.target import TARGET

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
_DOUBLES, _INTEGERS = ir.VectorType(_DOUBLE, lanes.WIDTH), ir.VectorType(_INTEGER, lanes.WIDTH)
_BITS = ir.VectorType(ir.IntType(1), lanes.WIDTH)
_CACHE_LINE = 64
# LLVM turns x[i] = where(mask, y, x[i]) into a masked store, which without AVX-512 can take three
# times as long. A fence emits no instruction, and hides the pattern.
_SLOW_MASKED_STORES = "+avx2" in TARGET.features and "+avx512f" not in TARGET.features


class _VectorType(types.Type):
    def __init__(self, name: str, llvm_type: Any) -> None:
        self.llvm_type = llvm_type
        super().__init__(name)


class _ViewType(types.Type):
    def __init__(self, dimensions: int, element: type) -> None:
        self.dimensions, self.element, self.of_lanes = dimensions, element, element is lanes.Lanes
        super().__init__(f"View{dimensions}{element.__name__}")

    @property
    def item(self) -> Any:
        if self.dimensions > 1:
            return _ViewType(self.dimensions - 1, self.element)
        return _LANES if self.of_lanes else _NUMBERS[self.element]


_LANES, _MASK = _VectorType("Lanes", _DOUBLES), _VectorType("Mask", _BITS)
_NUMBERS = {bool: types.boolean, int: types.int64, float: types.float64}
_BLOCK, _BLOCKS, _TABLE = _ViewType(1, lanes.Lanes), _ViewType(2, lanes.Lanes), _ViewType(2, float)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.llvm_type)


@register_model(_ViewType)
class _ViewModel(models.StructModel):
    """A pointer to items of eight bytes, then one length for each dimension."""

    def __init__(self, manager: Any, kind: _ViewType) -> None:
        lengths = [(f"length{axis}", types.int64) for axis in range(kind.dimensions)]
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *lengths])


class _Call:
    """A call for which LLVM instructions are being generated, with the conversions of its arguments
    that most instructions need."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.ir, self.values = context, builder, values
        self.kinds, self.result = signature.args, signature.return_type

    def scalar(self, position: int, kind: Any = types.int64) -> Any:
        return self.context.cast(self.ir, self.values[position], self.kinds[position], kind)

    def broadcast(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, lanes.WIDTH)(ir.Undefined)
        first = self.ir.insert_element(empty, value, _INTEGER(0))
        return self.ir.shuffle_vector(
            first, empty, ir.VectorType(ir.IntType(32), lanes.WIDTH)(None)
        )

    def lanes(self, position: int) -> Any:
        if self.kinds[position] == _LANES:
            return self.values[position]
        return self.broadcast(self.scalar(position, types.float64))

    def mask(self, position: int) -> Any:
        value = self.values[position]
        return value if self.kinds[position] == _MASK else self.broadcast(value)

    def llvm_function(self, name: str, argument: Any = None) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        full_name = f"llvm.{name}.v{lanes.WIDTH}f64"
        function = cgutils.get_or_insert_function(self.ir.module, kind, full_name)
        return self.ir.call(function, [argument or self.lanes(0)])

    def view_fields(self) -> list[Any]:
        count = 1 + self.kinds[0].dimensions
        return [self.ir.extract_value(self.values[0], field) for field in range(count)]

    def address(self, index: Any) -> Any:
        data, _, *inner = self.view_fields()
        for length in [*inner, _INTEGER(lanes.WIDTH if self.kinds[0].of_lanes else 1)]:
            index = self.ir.mul(index, length)
        return self.ir.gep(data, [index], inbounds=True)

    def item_address(self) -> Any:
        item = self.context.get_value_type(self.kinds[0].item)
        return self.ir.bitcast(self.address(self.scalar(1)), item.as_pointer())

    def view(self, data: Any, *lengths: Any) -> Any:
        data = self.ir.bitcast(data, _DOUBLE.as_pointer())
        return cgutils.make_anonymous_struct(self.ir, [data, *lengths])


_Emitter = Callable[[_Call], Any]


def _define(function: Any, result: Any, *kinds: Any) -> Callable[[_Emitter], _Emitter]:
    """A decorator that registers how to generate LLVM code for `function`, when its arguments have
    these `kinds`. A kind is a Numba type, or a class of them."""

    def matches(actual: Any, kind: Any) -> bool:
        return isinstance(actual, kind) if isinstance(kind, type) else actual == kind

    def typer(*actual: Any) -> Any:
        if len(actual) == len(kinds) and all(map(matches, actual, kinds)):
            return result if isinstance(result, types.Type) else result(*actual)
        return None

    positional = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(f"x{i}", positional) for i in range(len(kinds))]
    typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]

    def register(emit: _Emitter) -> _Emitter:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, *kinds)(lambda *call: emit(_Call(*call)))
        return emit

    return register


def _define_binary(function: Any, result: Any, emit: _Emitter) -> None:
    for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        _define(function, result, *kinds)(emit)


def _arithmetic(instruction: str) -> _Emitter:
    return lambda c: getattr(c.ir, instruction)(c.lanes(0), c.lanes(1), flags=("contract",))


def _comparison(symbol: str) -> _Emitter:
    # Under IEEE rules, `!=` is the only comparison that is true when either side is NaN.
    compare = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"
    return lambda c: getattr(c.ir, compare)(symbol, c.lanes(0), c.lanes(1))


def _logic(instruction: str) -> _Emitter:
    return lambda c: getattr(c.ir, instruction)(c.mask(0), c.mask(1))


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define_binary(getattr(operator, _prefix + _name), _LANES, _arithmetic(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define_binary(getattr(operator, _name), _MASK, _comparison(_code))
for _name, _code in {"and_": "and_", "iand": "and_", "or_": "or_", "ior": "or_"}.items():
    for _kind in (_MASK, types.Boolean):
        _define(getattr(operator, _name), _MASK, _MASK, _kind)(_logic(_code))

_define(operator.invert, _MASK, _MASK)(lambda c: c.ir.not_(c.mask(0)))
_define(operator.neg, _LANES, _LANES)(lambda c: c.ir.fneg(c.lanes(0), flags=("contract",)))
_define(abs, _LANES, _LANES)(lambda c: c.llvm_function("fabs"))
_define(lanes.sqrt, _LANES, _LANES)(lambda c: c.llvm_function("sqrt"))
_define(lanes.splat, _LANES, types.Number)(lambda c: c.lanes(0))
_define(len, types.int64, _ViewType)(lambda c: c.view_fields()[1])


@_define(lanes.where, _LANES, _MASK, types.Type, types.Type)
def _where(c: _Call) -> Any:
    chosen = c.ir.select(c.mask(0), c.lanes(1), c.lanes(2))
    return c.llvm_function("arithmetic.fence", chosen) if _SLOW_MASKED_STORES else chosen


@_define(lanes.any_lane, types.boolean, _MASK)
def _any_lane(c: _Call) -> Any:
    packed = ir.IntType(lanes.WIDTH)
    return c.ir.icmp_unsigned("!=", c.ir.bitcast(c.mask(0), packed), packed(0))


def _integers(value: int) -> Any:
    return _INTEGERS([value] * lanes.WIDTH)


def _between_one_and_two(c: _Call, fraction_bits: Any) -> Any:
    return c.ir.bitcast(c.ir.or_(fraction_bits, _integers(1023 << 52)), _DOUBLES)


@_define(lanes.exponent, _LANES, _LANES)
def _exponent(c: _Call) -> Any:
    biased = c.ir.lshr(c.ir.bitcast(c.lanes(0), _INTEGERS), _integers(52))
    return c.ir.sitofp(c.ir.sub(biased, _integers(1023)), _DOUBLES)


@_define(lanes.mantissa, _LANES, _LANES)
def _mantissa(c: _Call) -> Any:
    bits = c.ir.bitcast(c.lanes(0), _INTEGERS)
    return _between_one_and_two(c, c.ir.and_(bits, _integers((1 << 52) - 1)))


@_define(lanes.bit_length, types.int64, types.Integer)
def _bit_length(c: _Call) -> Any:
    return c.ir.sub(_INTEGER(64), c.ir.ctlz(c.scalar(0), ir.IntType(1)(0)))


@_define(lanes.uniform, _LANES, _LANES, types.Integer)
def _uniform(c: _Call) -> Any:
    # This is the SplitMix64 generator of Steele, Lea and Flood (2014), "Fast splittable
    # pseudorandom number generators".
    offset = c.ir.mul(c.scalar(1), _INTEGER(0x9E3779B97F4A7C15))
    state = c.ir.add(c.ir.bitcast(c.lanes(0), _INTEGERS), c.broadcast(offset))
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = c.ir.mul(c.ir.xor(state, c.ir.lshr(state, _integers(shift))), _integers(factor))
    shifted = _between_one_and_two(c, c.ir.lshr(state, _integers(12)))
    return c.ir.fsub(shifted, c.broadcast(_DOUBLE(1.0)))


@_define(operator.getitem, lambda view, index: view.item, _ViewType, types.Integer)
def _get(c: _Call) -> Any:
    if c.kinds[0].dimensions > 1:
        return c.view(c.address(c.scalar(1)), *c.view_fields()[2:])
    return c.ir.load(c.item_address(), align=8)


@_define(operator.getitem, lambda view, index: view, _ViewType, types.slice2_type)
def _slice(c: _Call) -> Any:
    bounds = c.context.make_helper(c.ir, c.kinds[1], c.values[1])
    _, length, *inner = c.view_fields()
    stop = c.ir.select(c.ir.icmp_signed("<", bounds.stop, length), bounds.stop, length)
    return c.view(c.address(bounds.start), c.ir.sub(stop, bounds.start), *inner)


@_define(operator.setitem, types.none, _ViewType, types.Integer, types.Type)
def _set(c: _Call) -> Any:
    value = c.lanes(2) if c.kinds[0].of_lanes else c.scalar(2, c.kinds[0].item)
    c.ir.store(value, c.item_address(), align=8)
    return c.context.get_dummy_value()


@_define(lanes.vector, _BLOCK, types.Integer)
@_define(lanes.matrix, _BLOCKS, types.Integer, types.Integer)
def _zeros(c: _Call) -> Any:
    lengths = [c.scalar(position) for position in range(len(c.values))]
    count = lengths[0] if len(lengths) == 1 else c.ir.mul(*lengths)
    memory = c.ir.alloca(_DOUBLES, size=count)
    memory.align = _CACHE_LINE
    cgutils.memset(c.ir, memory, c.ir.mul(count, _INTEGER(8 * lanes.WIDTH)), 0)
    return c.view(memory, *lengths)


@_define(lanes.registers, _BLOCK)
def _registers(c: _Call) -> Any:
    with c.ir.goto_entry_block():
        memory = c.ir.alloca(ir.ArrayType(_DOUBLES, lanes.MAX_ORDER))
    return c.view(memory, _INTEGER(lanes.MAX_ORDER))


def _places_in_rows(c: _Call) -> list[Any]:
    """The address of rows[first + lane][t] for each lane, with the last row past the end."""
    last, places = c.ir.sub(c.view_fields()[1], _INTEGER(1)), []
    for lane in map(_INTEGER, range(lanes.WIDTH)):
        row = c.ir.add(c.scalar(1), lane)
        row = c.ir.select(c.ir.icmp_signed("<", row, last), row, last)
        places.append(c.ir.gep(c.address(row), [c.scalar(2)]))
    return places


@_define(lanes.column, _LANES, _TABLE, types.Integer, types.Integer)
def _column(c: _Call) -> Any:
    result = _DOUBLES(ir.Undefined)
    for lane, place in enumerate(_places_in_rows(c)):
        result = c.ir.insert_element(result, c.ir.load(place), _INTEGER(lane))
    return result


@_define(lanes.two_columns, types.UniTuple(_LANES, 2), _TABLE, types.Integer, types.Integer)
def _two_columns(c: _Call) -> Any:
    def shuffled(a: Any, b: Any, order: list[int]) -> Any:
        return c.ir.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(order))(order))

    def joined(parts: list[Any]) -> Any:
        if not (half := len(parts) // 2):
            return parts[0]
        return shuffled(joined(parts[:half]), joined(parts[half:]), list(range(2 * len(parts))))

    pair = ir.VectorType(_DOUBLE, 2).as_pointer()
    pairs = [c.ir.load(c.ir.bitcast(place, pair), align=8) for place in _places_in_rows(c)]
    even_rows, odd_rows = joined(pairs[::2]), joined(pairs[1::2])
    order = [lane - lane % 2 + lane % 2 * lanes.WIDTH for lane in range(lanes.WIDTH)]
    columns = [shuffled(even_rows, odd_rows, [place + t for place in order]) for t in range(2)]
    return c.context.make_tuple(c.ir, c.result, columns)


@_define(lanes.copy_lane, types.none, _BLOCK, types.Integer, _BLOCK, types.Integer)
def _copy_lane(c: _Call) -> Any:
    target, source = (
        c.ir.gep(c.ir.extract_value(c.values[block], 0), [c.scalar(block + 1)]) for block in (0, 2)
    )
    with cgutils.for_range(c.ir, c.view_fields()[1]) as loop:
        place = [c.ir.mul(loop.index, _INTEGER(lanes.WIDTH))]
        # An atomic store is a plain one here, but LLVM will not merge it into a scatter, which can
        # take four times as long.
        c.ir.store_atomic(
            c.ir.load(c.ir.gep(source, place)), c.ir.gep(target, place), "unordered", 8
        )
    return c.context.get_dummy_value()


@_define(lanes.prefetch, types.none, _ViewType, types.Integer)
def _prefetch(c: _Call) -> Any:
    address = c.ir.gep(c.view_fields()[0], [c.scalar(1)])
    # These flags ask LLVM to prefetch for reading, into the second-level cache, as data and not as
    # instructions.
    flags = [ir.IntType(32)(flag) for flag in (0, 2, 1)]
    kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
    c.ir.call(
        cgutils.get_or_insert_function(c.ir.module, kind, "llvm.prefetch.p0"), [address, *flags]
    )
    return c.context.get_dummy_value()


@_define(lanes.by_lane, _TABLE, _BLOCK)
def _by_lane(c: _Call) -> Any:
    return c.view(*c.view_fields(), _INTEGER(lanes.WIDTH))


def unpacker(parameters: list[Any]) -> Any:
    """Make a Numba function that unpacks a kernel's arguments from the bytes into which `Kernel`
    packed them."""
    kinds = [_NUMBERS.get(kind) or _ViewType(*view_layout(kind)) for kind in parameters]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slots = (builder.load(builder.gep(values[0], [_INTEGER(i)])) for i in range(1 << 10))
        arguments = []
        for kind in kinds:
            slot = next(slots)
            if isinstance(kind, _ViewType):
                data = builder.inttoptr(slot, _DOUBLE.as_pointer())
                lengths = [next(slots) for _ in range(kind.dimensions)]
                arguments.append(cgutils.make_anonymous_struct(builder, [data, *lengths]))
            elif kind == types.float64:
                arguments.append(builder.bitcast(slot, _DOUBLE))
            else:
                arguments.append(context.cast(builder, slot, types.int64, kind))
        return context.make_tuple(builder, signature.return_type, arguments)

    return intrinsic(lambda context, slots: (types.Tuple(kinds)(slots), emit))
