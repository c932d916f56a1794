"""A Numba type for `LANES` numbers that are operated on at once: 16 with AVX-512, and else 8.

Arithmetic, comparisons, ``&``, ``|`` and ``abs`` work as on NumPy arrays, and scalars broadcast.
Each maps to one LLVM vector instruction, which LLVM splits to suit the processor, so kernels are
vectorised by construction, and nothing here is specific to one instruction set.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _cpu_features() -> str:
    """Return the instruction sets of the processor that Numba compiles for."""
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    return str(binding.get_host_cpu_features().flatten()) if config.ENABLE_AVX else ""


CPU_FEATURES = _cpu_features()
REGISTER_BYTES = 64 if "+avx512f" in CPU_FEATURES else 32 if "+avx" in CPU_FEATURES else 16
LANES = 16 if REGISTER_BYTES == 64 else 8  # a kernel's vectors should fit in the 32 or 16 registers together
ALL_LANES = 2**LANES - 1  # what `bits` gives if every lane holds

Vector: TypeAlias = Any  # floats or truth values, inside compiled code only
Intrinsic: TypeAlias = Any  # what Numba makes of a function that emits code, or is told of its types

_GEOMETRY = ("shape", "strides")
_INT32 = ir.IntType(32)
_ELEMENTS = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.boolean: ir.IntType(1),
    types.int32: _INT32,  # integers are only prefetched
    types.uint32: _INT32,
}


class _Lanes(types.Type):
    def __init__(self, element: types.Type) -> None:
        self.element = element
        super().__init__(name=f"Lanes({element})")


_DOUBLES = _Lanes(types.float64)
_MASK = _Lanes(types.boolean)


def _llvm(lanes: _Lanes) -> ir.Type:
    return ir.VectorType(_ELEMENTS[lanes.element], LANES)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, _llvm(lanes))


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _convert(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, source: types.Type, target: _Lanes
) -> ir.Value:
    """Broadcast a scalar, or change a vector's precision."""
    if source == target:
        return value
    if isinstance(source, _Lanes):
        return (builder.fpext if target == _DOUBLES else builder.fptrunc)(value, _llvm(target))
    scalar = context.cast(builder, value, source, target.element)
    first = builder.insert_element(ir.Constant(_llvm(target), None), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT32, LANES), None))


def _common(*operands: types.Type) -> _Lanes:
    """Return the vector type of an operation's result: float64 if any vector is, or if all operands are scalars."""
    vectors = [operand for operand in operands if isinstance(operand, _Lanes)]
    return _DOUBLES if _DOUBLES in vectors or not vectors else vectors[0]


def _operands(
    context: BaseContext, builder: ir.IRBuilder, values: Sequence[ir.Value], kinds: Sequence[types.Type]
) -> list[Any]:
    target = _common(*kinds)
    return [_convert(context, builder, value, kind, target) for value, kind in zip(values, kinds, strict=True)]


def _call_llvm(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    kind = vectors[0].type
    suffix = "f64" if isinstance(kind.element, ir.DoubleType) else "f32"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{kind.count}{suffix}")
    return builder.call(function, vectors)


def store_whole(builder: ir.IRBuilder, vector: ir.Value, address: ir.Value) -> None:
    """Emit a store of all the lanes.

    Where some lanes keep the value that was loaded, LLVM would choose a masked store, which takes 12 cycles on AMD's
    Zen 3 instead of one. The fence hides where the lanes came from, and costs no instruction.
    """
    builder.store(_call_llvm(builder, "arithmetic.fence", vector), address, align=1)


def _binary(operation: Callable[..., object], emit: Callable[..., Any], result: _Lanes | None = None) -> None:
    """Register a Python operator on vectors, as the LLVM instruction that ``emit`` builds."""

    @type_callable(operation)
    def _(context: BaseContext) -> Intrinsic:
        def typer(left: types.Type, right: types.Type) -> Intrinsic:
            if isinstance(left, _Lanes) or isinstance(right, _Lanes):
                return result or _common(left, right)
            return None

        return typer

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return emit(builder, *_operands(context, builder, values, signature.args))

    for scalar in (types.Number, types.Boolean):
        lower_builtin(operation, _Lanes, scalar)(lower)
        lower_builtin(operation, scalar, _Lanes)(lower)
    lower_builtin(operation, _Lanes, _Lanes)(lower)


def _unary(operation: Callable[..., object], emit: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _: lambda value: value if isinstance(value, _Lanes) else None)
    lower_builtin(operation, _Lanes)(lambda context, builder, signature, values: emit(builder, values[0]))


def _comparison(symbol: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, left, right: compare(builder, symbol, left, right)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _binary(getattr(operator, _name), getattr(ir.IRBuilder, _instruction))
    _binary(getattr(operator, "i" + _name), getattr(ir.IRBuilder, _instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _binary(getattr(operator, _name), _comparison(_symbol), _MASK)
_binary(operator.and_, ir.IRBuilder.and_)
_binary(operator.or_, ir.IRBuilder.or_)
_unary(abs, lambda builder, value: _call_llvm(builder, "fabs", value))
_unary(operator.neg, ir.IRBuilder.fneg)


def _elementwise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return emit(builder, *_operands(context, builder, values, signature.args))

    return lower


def _choose(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


@intrinsic
def lesser(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """The minimum; ``b`` where either is NaN."""
    return _common(a, b)(a, b), _elementwise(_choose("<"))


@intrinsic
def greater(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """The maximum; ``b`` where either is NaN."""
    return _common(a, b)(a, b), _elementwise(_choose(">"))


@intrinsic
def muladd(_: Context, a: types.Type, b: types.Type, c: types.Type) -> Intrinsic:
    """``a * b + c``, fused where the processor can."""
    return _common(a, b, c)(a, b, c), _elementwise(lambda builder, *v: _call_llvm(builder, "fmuladd", *v))


@intrinsic
def copysign(_: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """The size of ``a`` with the sign of ``b``."""
    return _common(a, b)(a, b), _elementwise(lambda builder, *v: _call_llvm(builder, "copysign", *v))


@intrinsic
def sqrt(_: Context, a: types.Type) -> Intrinsic:
    """The square root."""
    return a(a), _elementwise(lambda builder, v: _call_llvm(builder, "sqrt", v))


@intrinsic
def floor(_: Context, a: types.Type) -> Intrinsic:
    """Round down."""
    return a(a), _elementwise(lambda builder, v: _call_llvm(builder, "floor", v))


@intrinsic
def doubles(_: Context, value: types.Type) -> Intrinsic:
    """A scalar in every lane, or a vector widened, as float64."""
    return _DOUBLES(value), lambda context, builder, _, v: _convert(context, builder, v[0], value, _DOUBLES)


@intrinsic
def singles(_: Context, value: types.Type) -> Intrinsic:
    """A scalar in every lane, or a vector narrowed, as float32."""
    target = _Lanes(types.float32)
    return target(value), lambda context, builder, _, v: _convert(context, builder, v[0], value, target)


@intrinsic
def like(_: Context, vector: types.Type, value: types.Type) -> Intrinsic:
    """A scalar in every lane, or a vector converted, in the precision of another vector."""
    return vector(vector, value), lambda context, builder, _, v: _convert(context, builder, v[1], value, vector)


@intrinsic
def is_single(_: Context, vector: types.Type) -> Intrinsic:
    """Whether a vector holds float32. It is a constant, so the other branch is not compiled in."""
    return types.boolean(vector), lambda *_: cgutils.true_bit if vector.element == types.float32 else cgutils.false_bit


@intrinsic
def where(_: Context, mask: types.Type, a: types.Type, b: types.Type) -> Intrinsic:
    """``a`` in the lanes where ``mask`` holds, and ``b`` in the others."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.select(values[0], *_operands(context, builder, values[1:], (a, b)))

    return _common(a, b)(mask, a, b), lower


@intrinsic
def bits(_: Context, mask: types.Type) -> Intrinsic:
    """A mask as an integer, with lane 0 in the lowest bit. It is 0 if no lane holds."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def lowest_bit(_: Context, number: types.Type) -> Intrinsic:
    """The position of the lowest set bit."""
    return number(number), lambda context, builder, _, v: builder.cttz(v[0], cgutils.true_bit)


@intrinsic
def lane(_: Context, vector: types.Type, position: types.Type) -> Intrinsic:
    """The number in one lane."""
    return vector.element(vector, position), lambda context, builder, _, v: builder.extract_element(*v)


@intrinsic
def with_lane(_: Context, vector: types.Type, position: types.Type, value: types.Type) -> Intrinsic:
    """A copy of the vector with one lane replaced."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.insert_element(values[0], context.cast(builder, values[2], value, vector.element), values[1])

    return vector(vector, position, value), lower


def _reduction(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Return the lowering that combines a vector's halves until one number is left."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        vector = values[0]
        half = LANES // 2
        while half:
            low, high = (_shuffled(builder, vector, list(range(at, at + half))) for at in (0, half))
            vector = combine(builder, low, high)
            half = half // 2
        return builder.extract_element(vector, _INT32(0))

    return lower


@intrinsic
def lane_sum(_: Context, vector: types.Type) -> Intrinsic:
    """The sum over the lanes."""
    return vector.element(vector), _reduction(ir.IRBuilder.fadd)


@intrinsic
def lane_max(_: Context, vector: types.Type) -> Intrinsic:
    """The maximum over the lanes, none of which may be NaN."""
    return vector.element(vector), _reduction(_choose(">"))


def _address(
    context: BaseContext, builder: ir.IRBuilder, kinds: Sequence[types.Type], values: Sequence[ir.Value]
) -> ir.Value:
    """Return the address of ``array[i, j]``, or of row ``i`` of a tile, as a pointer to a vector."""
    fields = context.data_model_manager[kinds[0]]  # reading them one by one emits far less than ``make_array``
    data = fields.get(builder, values[0], "data")
    index = [context.cast(builder, value, kind, types.intp) for value, kind in zip(values[1:], kinds[1:], strict=True)]
    if len(index) == 1:
        pointer = builder.gep(data, [builder.mul(index[0], index[0].type(LANES))])
    else:
        shape, strides = (cgutils.unpack_tuple(builder, fields.get(builder, values[0], name)) for name in _GEOMETRY)
        pointer = cgutils.get_item_pointer2(context, builder, data, shape, strides, kinds[0].layout, index)
    return builder.bitcast(pointer, _llvm(_Lanes(kinds[0].dtype)).as_pointer())


def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    stored = _Lanes(signature.args[0].dtype)
    vector = builder.load(_address(context, builder, signature.args, values), align=1, typ=_llvm(stored))
    return _convert(context, builder, vector, stored, signature.return_type)


def _store(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    vector = _convert(context, builder, values[-1], signature.args[-1], _Lanes(signature.args[0].dtype))
    store_whole(builder, vector, _address(context, builder, signature.args[:-1], values[:-1]))
    return context.get_dummy_value()


@intrinsic
def get(_: Context, tile: types.Type, i: types.Type) -> Intrinsic:
    """Load row ``i`` of a tile as float64, so that sums run in float64 for any input."""
    return _DOUBLES(tile, i), _load


@intrinsic
def get_raw(_: Context, tile: types.Type, i: types.Type) -> Intrinsic:
    """Load row ``i`` of a tile in the tile's own precision."""
    return _Lanes(tile.dtype)(tile, i), _load


@intrinsic
def put(_: Context, tile: types.Type, i: types.Type, value: types.Type) -> Intrinsic:
    """Set row ``i`` of a tile."""
    return (types.none(tile, i, value), _store) if tile.mutable else None


@intrinsic
def load(_: Context, array: types.Type, i: types.Type, j: types.Type) -> Intrinsic:
    """Load ``array[i, j:j + LANES]``, which must exist and be contiguous, in the array's own precision."""
    return _Lanes(array.dtype)(array, i, j), _load


@intrinsic
def gather(_: Context, array: types.Type, rows: types.Type, j: types.Type, tile: types.Type) -> Intrinsic:
    """Copy ``array[rows[lane], j:j + LANES]`` down each lane of the tile's rows from j, which transposes a square."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        chosen = context.make_array(rows)(context, builder, values[1]).data
        stored, target = _Lanes(array.dtype), _Lanes(tile.dtype)
        vectors = []
        for at in range(LANES):
            row = builder.load(builder.gep(chosen, [_INT32(at)]))
            address = _address(context, builder, (array, rows.dtype, j), (values[0], row, values[2]))
            vectors.append(
                _convert(context, builder, builder.load(address, align=1, typ=_llvm(stored)), stored, target)
            )
        step = 1
        while step < LANES:  # exchange the off-diagonal blocks of each size
            low = [at + LANES - step if at & step else at for at in range(LANES)]
            orders = [ir.Constant(ir.VectorType(_INT32, LANES), each) for each in (low, [at + step for at in low])]
            for at in (at for at in range(LANES) if not at & step):
                pair = vectors[at], vectors[at + step]
                vectors[at], vectors[at + step] = (builder.shuffle_vector(*pair, order) for order in orders)
            step *= 2
        for at, vector in enumerate(vectors):
            row = builder.add(values[2], values[2].type(at))
            builder.store(vector, _address(context, builder, (tile, j), (values[3], row)), align=1)
        return context.get_dummy_value()

    return (types.none(array, rows, j, tile), lower) if tile.mutable else None


@intrinsic
def prefetch(_: Context, array: types.Type, i: types.Type, j: types.Type) -> Intrinsic:
    """Start to bring ``array[i, j]`` into the cache."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        address = builder.bitcast(_address(context, builder, signature.args, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return types.none(array, i, j), lower


@intrinsic
def store(_: Context, array: types.Type, i: types.Type, j: types.Type, value: types.Type) -> Intrinsic:
    """Set ``array[i, j:j + LANES]``, which must exist and be contiguous."""
    return (types.none(array, i, j, value), _store) if array.mutable else None
