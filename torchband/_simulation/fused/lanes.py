"""A Numba type that holds one number for each of `WIDTH` trials, as an LLVM vector.

Kernels read like code for one trial, and every operation is a SIMD instruction by construction,
whatever d is and whatever LLVM's loop vectoriser would have made of it.
"""

import operator
from collections.abc import Callable
from itertools import accumulate
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from torchband._base.jit import OPTIONS

# Several registers wide, so that independent instructions hide each other's latency.
WIDTH = 64
_CACHE_LINE = 64
_DOUBLES_IN_REGISTER = 8
_INT = ir.IntType(32)
_BYTES = cgutils.voidptr_t

inlined = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
outlined = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)

Lanes = Any
"""In annotations: one value for each trial of a group."""
LaneArray = Any
"""In annotations: an array of `Lanes`."""


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _keep_loops_whole(function: Any) -> None:
    """Numba optimises a function before inlining it, and a loop is unrolled only once.

    So that is left to the kernel, which may know d.
    """
    if "alwaysinline" in function.attributes:
        function.attributes.add("optsize")


@intrinsic
def as_lanes(_: Any, array: Any) -> Any:
    """View a C-contiguous array (..., WIDTH) as an array (...) of lanes."""
    if array.layout != "C":
        return None
    result = types.Array(LanesType(array.dtype), array.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        _keep_loops_whole(builder.function)
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_array(result)(context, builder)
        shape = cgutils.unpack_tuple(builder, source.shape)[:-1]
        itemsize = context.get_constant(types.intp, WIDTH * array.dtype.bitwidth // 8)
        # From the shape, so that a size known to the compiler gives strides known to it.
        strides = [*accumulate(shape[:0:-1], builder.mul, initial=itemsize)][::-1]
        data = builder.bitcast(source.data, view.data.type)
        context.populate_array(
            view, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
        )
        return view._getvalue()

    return result(array), generate


@intrinsic
def on_stack(_: Any, array: Any, unroll: Any) -> Any:
    """An uninitialised twin of `array` (len(unroll), WIDTH), or itself if `unroll` is empty.

    No other array can overlap the twin, so the compiler may keep it in registers.
    """

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if not len(unroll):
            return args[0]
        twin = context.make_array(array)(context, builder, args[0])
        rows = ir.ArrayType(context.get_value_type(LanesType(array.dtype)), len(unroll))
        twin.data = builder.bitcast(cgutils.alloca_once(builder, rows), twin.data.type)
        twin.shape = builder.insert_value(twin.shape, twin.nitems.type(len(unroll)), 0)
        return twin._getvalue()

    return array(array, unroll), generate


@intrinsic
def prefetch(_: Any, array: Any) -> Any:
    """Start loading the `WIDTH` numbers at the start of `array`."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = builder.bitcast(context.make_array(array)(context, builder, args[0]).data, _BYTES)
        signature = ir.FunctionType(ir.VoidType(), [_BYTES, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        for offset in range(0, WIDTH * array.dtype.bitwidth // 8, _CACHE_LINE):
            # To read, into every level of the data cache.
            builder.call(function, [builder.gep(data, [_INT(offset)]), _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.none(array), generate


@intrinsic
def assume(_: Any, condition: Any) -> Any:
    """Tell the compiler a fact that it may rely on."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.assume(args[0])
        return context.get_dummy_value()

    return types.none(types.boolean), generate


def _as_vector(context: Any, builder: Any, value: Any, source: Any, target: LanesType) -> Any:
    """Broadcast a scalar, or change the precision of lanes."""
    vector = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, LanesType):
        widening = source.dtype.bitwidth < target.dtype.bitwidth
        return (builder.fpext if widening else builder.fptrunc)(value, vector)
    scalar = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(vector(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, WIDTH)(None))


def define(function: Any, emit: Callable[..., Any], returns: Any = None) -> Any:
    """Teach Numba `function` on lanes and scalars, in the precision of the first lanes given."""

    def first_lanes(kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, LanesType)), None)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            lanes = first_lanes(kinds)
            if lanes is None:
                return None
            result = lanes if returns is None else returns
            return result(*map(types.unliteral, kinds))

    infer_global(function, types.Function(Typing))

    @lower_builtin(function, LanesType, types.VarArg(types.Any))
    @lower_builtin(function, types.Number, LanesType)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _keep_loops_whole(builder.function)
        lanes = first_lanes(signature.args)
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, lanes) for pair in pairs))

    return function


def kernel_function(emit: Callable[..., Any], returns: Any = None) -> Any:
    def function(*operands: Lanes) -> Lanes:
        raise TypeError("lanes exist only inside a compiled kernel")

    return define(function, emit, returns)


def _llvm(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    element = "f32" if isinstance(args[-1].type.element, ir.FloatType) else "f64"
    signature = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(
        builder.module, signature, f"llvm.{name}.v{args[-1].type.count}{element}"
    )
    return builder.call(function, args, **options)


def elementwise(name: str) -> Callable[..., Any]:
    return lambda builder, *args: _llvm(builder, name, args[0].type, *args)


def _arithmetic(name: str) -> Callable[..., Any]:
    # Fused multiply-add is the only liberty taken with IEEE arithmetic.
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=["contract"])


def _choose_if(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _greater(builder: Any, left: Any, right: Any) -> Any:
    return builder.uitofp(builder.fcmp_ordered(">", left, right), left.type)


def _nonzero(builder: Any, flags: Any) -> Any:
    return builder.fcmp_ordered("!=", flags, flags.type(None))


def _any(builder: Any, flags: Any) -> Any:
    bits = builder.bitcast(_nonzero(builder, flags), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _sum(builder: Any, values: Any) -> Any:
    zero = values.type.element(-0.0)
    return _llvm(builder, "vector.reduce.fadd", zero.type, zero, values, fastmath=["reassoc"])


def _sum_of_squares(builder: Any, values: Any) -> Any:
    """By multiply-adds on one register's worth at a time, which halves the instructions."""
    total = None
    for first in range(0, WIDTH, _DOUBLES_IN_REGISTER):
        places = ir.VectorType(_INT, _DOUBLES_IN_REGISTER)(
            [*range(first, first + _DOUBLES_IN_REGISTER)]
        )
        part = builder.shuffle_vector(values, values, places)
        square = builder.fmul(part, part, flags=["contract"])
        total = square if total is None else builder.fadd(total, square, flags=["contract"])
    return _sum(builder, total)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    define(getattr(operator, _name), _arithmetic(_instruction))
    define(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
define(operator.gt, _greater)  # flags are lanes of 0 and 1
define(abs, elementwise("fabs"))
sqrt = kernel_function(elementwise("sqrt"))
multiply_add = kernel_function(elementwise("fmuladd"))
copysign = kernel_function(elementwise("copysign"))
maximum = kernel_function(_choose_if(">"))
minimum = kernel_function(_choose_if("<"))
where = kernel_function(lambda builder, flags, a, b: builder.select(_nonzero(builder, flags), a, b))
like = kernel_function(lambda _, template, value: value)
any_lane = kernel_function(_any, types.boolean)
sum_lanes = kernel_function(_sum, types.float64)  # for float64 lanes
sum_squares = kernel_function(_sum_of_squares, types.float64)


@intrinsic
def double(_: Any, value: Any) -> Any:
    """Lanes, or a scalar, as float64 lanes."""
    result = LanesType(types.float64)
    return result(value), lambda context, builder, _, args: _as_vector(
        context, builder, args[0], value, result
    )
