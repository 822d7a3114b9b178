"""SIMD types for Numba, and their operations as LLVM instructions. `lanes` is their public face."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_I32 = ir.IntType(32)

Emit = Callable[..., Any]  # an IR builder and IR values, to an IR value


class _Vector(types.Type):
    """`width` doubles (Lanes), as many truth values (Mask), or a pointer to Lanes (Rows)."""

    def __init__(self, role: str, width: int) -> None:
        self.role, self.width = role, width
        super().__init__(f"{role}{width}")


def _doubles(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        layouts = {
            "Lanes": _doubles(kind.width),
            "Mask": ir.VectorType(ir.IntType(1), kind.width),
            "Rows": _doubles(kind.width).as_pointer(),
        }
        super().__init__(manager, kind, layouts[kind.role])


def _is(kind: Any, role: str) -> bool:
    return isinstance(kind, _Vector) and kind.role == role


def _widened(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, _Vector):
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_doubles(width)(ir.Undefined), scalar, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, width)(None))


def _typed(result: Any, emit: Emit, kinds: tuple[Any, ...], width: int = 0) -> Any:
    """A signature and its code, which first spreads each scalar argument over the lanes."""
    width = width or next(kind.width for kind in kinds if isinstance(kind, _Vector))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_widened(context, builder, *pair, width) for pair in pairs))

    return (_Vector(result, width) if isinstance(result, str) else result)(*kinds), generate


def _unary(result: Any, emit: Emit) -> Any:
    return intrinsic(lambda _, a: _typed(result, emit, (a,)))


def _binary(result: Any, emit: Emit) -> Any:
    return intrinsic(lambda _, a, b: _typed(result, emit, (a, b)))


def _operator(symbols: list[Any], result: str, emit: Emit) -> None:
    """Emitted in place. With Numba's `overload`, each would be a function to compile."""

    def typer(a: Any, b: Any) -> Any:
        return _typed(result, emit, (a, b))[0] if _is(a, "Lanes") or _is(b, "Lanes") else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _typed(result, emit, signature.args)[1](context, builder, signature, args)

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(symbol, *kinds)(generate)


def _arithmetic(name: str) -> Emit:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _builtin(name: str) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        kind, full_name = ir.FunctionType(x.type, [x.type]), f"llvm.{name}.v{x.type.count}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [x])

    return _unary("Lanes", emit)


def _pick(comparison: str) -> Emit:
    return lambda builder, x, y: builder.select(builder.fcmp_ordered(comparison, x, y), x, y)


def _fold(combine: Emit) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        width = x.type.count
        for half in (width >> n for n in range(1, width.bit_length())):
            partners = ir.VectorType(_I32, width)([i ^ half for i in range(width)])
            x = combine(builder, x, builder.shuffle_vector(x, x, partners))
        return builder.extract_element(x, _I32(0))

    return _unary(types.float64, emit)


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(mask.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def bitwise(*operations: tuple[str, int]) -> Any:
    """A function that applies integer operations, such as ("shl", 52), to a double's bits."""

    def emit(builder: Any, x: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), x.type.count)
        bits = builder.bitcast(x, integers)
        for name, operand in operations:
            bits = getattr(builder, name)(bits, integers(operand))
        return builder.bitcast(bits, x.type)

    return _unary("Lanes", emit)


def constructors(width: int) -> tuple[Any, Any]:
    """`splat(x)`, which is x in every lane, and `rows(array)`, a view of memory as Lanes."""

    def rows(_: Any, array: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = context.make_array(array)(context, builder, args[0]).data
            return builder.bitcast(data, _doubles(width).as_pointer())

        return (_Vector("Rows", width)(array), generate) if array.layout == "C" else None

    return intrinsic(lambda _, x: _typed("Lanes", lambda _, x: x, (x,), width)), intrinsic(rows)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of the row that the second argument counts to."""
    return builder.gep(args[0], [context.cast(builder, args[1], signature.args[1], types.intp)])


@intrinsic
def skip(_: Any, view: Any, count: Any) -> Any:
    """The same rows without the first `count`."""
    return view(view, count), _address


@type_callable(operator.getitem)
def _type_get_row(_: Any) -> Any:
    return lambda view, index: _Vector("Lanes", view.width) if _is(view, "Rows") else None


@lower_builtin(operator.getitem, _Vector, types.Integer)
def _get_row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature, args), align=8)


@type_callable(operator.setitem)
def _type_set_row(_: Any) -> Any:
    return lambda view, index, x: types.none if _is(view, "Rows") else None


@lower_builtin(operator.setitem, _Vector, types.Integer, types.Any)
def _set_row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    x = _widened(context, builder, args[2], signature.args[2], signature.args[0].width)
    builder.store(x, _address(context, builder, signature, args), align=8)


_operator([operator.add, operator.iadd], "Lanes", _arithmetic("fadd"))
_operator([operator.sub, operator.isub], "Lanes", _arithmetic("fsub"))
_operator([operator.mul, operator.imul], "Lanes", _arithmetic("fmul"))
_operator([operator.truediv, operator.itruediv], "Lanes", _arithmetic("fdiv"))
_operator([operator.lt], "Mask", lambda builder, x, y: builder.fcmp_ordered("<", x, y))
_operator([operator.gt], "Mask", lambda builder, x, y: builder.fcmp_ordered(">", x, y))

absolute, sqrt = _builtin("fabs"), _builtin("sqrt")
# Both return their second argument when either is NaN.
maximum, minimum = _binary("Lanes", _pick(">")), _binary("Lanes", _pick("<"))
total, largest = _fold(lambda builder, x, y: builder.fadd(x, y)), _fold(_pick(">"))
any_lane = _unary(types.boolean, _any)
where = intrinsic(lambda _, m, a, b: _typed("Lanes", lambda ir, *args: ir.select(*args), (m, a, b)))
