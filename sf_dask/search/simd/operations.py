"""Functions on lanes: loads and stores, selection, reductions and elementary mathematics."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from sf_dask.jit import hot_inline
from sf_dask.search.simd.lanes import (
    BITS,
    FLOATS,
    INTEGERS,
    WIDTH,
    WORD,
    Lanes,
    Mask,
    array_fields,
    call_llvm,
    converted,
    int32,
    integers,
    intrinsic,
    lanes_type,
    mask_type,
    operation,
)
from sf_dask.search.simd.target import target_of


def element_at(context: Any, builder: Any, kind: Any, array: Any, indices: list[Any]) -> Any:
    """The address of an array's element, as that of the sixteen values that begin there."""
    if kind.dtype not in (types.float32, types.uint16) or kind.layout != "C":
        raise TypeError("lanes live in contiguous arrays of float32, or of the bits of float16")
    fields, offset = array_fields(context, builder, kind, array), WORD(0)
    for axis, index in enumerate(indices):
        step = WORD(1)
        for later in range(axis + 1, kind.ndim):
            step = builder.mul(step, builder.extract_value(fields.shape, later))
        offset = builder.add(offset, builder.mul(index, step))
    return builder.bitcast(builder.gep(fields.data, [offset]), FLOATS.as_pointer())


def _address_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address that a call's first two arguments name: an array, and a tuple of indices."""
    kinds = enumerate(signature.args[1])
    indices = [converted(builder, builder.extract_value(values[1], axis), kind, WORD) for axis, kind in kinds]
    return element_at(context, builder, signature.args[0], values[0], indices)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Sixteen consecutive values, from the element at the tuple `index`."""
    return lanes_type(array, index), lambda *call: call[1].load(_address_of(*call), align=4)


@intrinsic
def load_halves(_: Any, array: Any, index: Any) -> Any:
    """Like `load`, from float16 values that are stored as their bits, since numba has no such arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(ir.IntType(16), WIDTH)
        stored = builder.load(
            builder.bitcast(_address_of(context, builder, signature, values), words.as_pointer()), align=2
        )
        if target_of(context).f16c:
            return builder.fpext(builder.bitcast(stored, ir.VectorType(ir.HalfType(), WIDTH)), FLOATS)
        # Elsewhere LLVM may call a library that the JIT lacks, so move the bits and mend the exponent's bias.
        moved = builder.and_(builder.shl(builder.sext(stored, INTEGERS), integers(13)), integers(-0x70000001))
        return builder.fmul(builder.bitcast(moved, FLOATS), ir.Constant(FLOATS, [2.0**112] * WIDTH))

    return lanes_type(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address_of(context, builder, signature, values), align=4)

    return (types.none(array, index, value), generate) if value == lanes_type else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address_of(context, builder, signature, values), ir.IntType(8).as_pointer())
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, int32(0), int32(3), int32(1))

    return types.none(array, index), generate


@operation(lanes_type)
def counting_from(builder: Any, first: Any) -> Any:
    return builder.fadd(first, ir.Constant(FLOATS, list(range(WIDTH))))


def _pick(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _reduction(combine: Callable[..., Any]) -> Any:
    def build(builder: Any, values: Any) -> Any:
        for half in (8, 4, 2, 1):
            partner = ir.Constant(INTEGERS, [lane ^ half for lane in range(WIDTH)])
            values = combine(builder, values, builder.shuffle_vector(values, values, partner))
        return builder.extract_element(values, int32(0))

    return operation(types.float32)(build)


@operation(types.int64)
def bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), WORD)


@operation(types.int64)
def count(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.ctpop(builder.bitcast(mask, ir.IntType(WIDTH))), WORD)


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.Constant(BITS.element, 0))

    return types.int64(types.int64), generate


spread = operation(lanes_type)(lambda builder, number: number)
where = operation(lanes_type)(lambda builder, mask, a, b: builder.select(mask, a, b))
equal = operation(mask_type)(lambda builder, a, b: builder.fcmp_ordered("==", a, b))
minimum = operation(lanes_type)(_pick("<"))  # a NaN in the first argument gives the second
maximum = operation(lanes_type)(_pick(">"))
sqrt = operation(lanes_type)(lambda builder, a: call_llvm(builder, "llvm.sqrt.v16f32", FLOATS, a))
floor = operation(lanes_type)(lambda builder, a: call_llvm(builder, "llvm.floor.v16f32", FLOATS, a))
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
least = _reduction(_pick("<"))
greatest = _reduction(_pick(">"))


@operation(lanes_type)
def _power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, INTEGERS), integers(127))
    return builder.bitcast(builder.shl(biased, integers(23)), FLOATS)


@operation(lanes_type)
def _exponent(builder: Any, positive: Any) -> Any:
    biased = builder.lshr(builder.bitcast(positive, INTEGERS), integers(23))
    return builder.sitofp(builder.sub(biased, integers(127)), FLOATS)


@hot_inline
def clip(x: Lanes, low: Any, high: Any) -> Lanes:
    return minimum(maximum(x, low), high)


@hot_inline
def exp(x: Lanes) -> Lanes:
    """Good to 1e-5. It saturates at exp(-60) and exp(60), which keeps products clear of denormals."""
    x = clip(x, -60.0, 60.0)
    whole = floor(x * 1.4426950409 + 0.5)
    r = x - whole * 0.6931471806
    series = 1.0 + r * (1.0 + r * (0.5 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * _power_of_two(whole)


@hot_inline
def log(x: Lanes) -> Lanes:
    """For positive, normal numbers; good to float32's precision."""
    whole = _exponent(x * 1.4142135624)
    mantissa = x * _power_of_two(-whole)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    return whole * 0.6931471806 + s * (2.0 + s2 * (2 / 3 + s2 * (2 / 5 + s2 * (2 / 7))))


@hot_inline
def within(start: int, stop: int) -> Mask:
    """The lanes of the vector at `start` that come before `stop`."""
    return counting_from(0.0) < stop - start


@hot_inline
def dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@hot_inline
def cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@hot_inline
def scaled(a: Any, factor: Any) -> Any:
    return a[0] * factor, a[1] * factor, a[2] * factor


@hot_inline
def shifted(a: Any, b: Any, factor: Any) -> Any:
    """a + b x factor."""
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor
