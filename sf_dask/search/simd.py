"""Functions on lanes: memory, selection, reductions and elementary mathematics."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sf_dask.jit import hot_inline
from sf_dask.search.lanes import (
    BITS,
    FLOATS,
    INTEGERS,
    WIDTH,
    Lanes,
    Mask,
    broadcast,
    call_llvm,
    int32,
    intrinsic,
    lanes_type,
    mask_type,
    operation,
)
from sf_dask.search.target import target_of

_WORD = ir.IntType(64)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    if array_type.dtype not in (types.float32, types.uint16) or array_type.layout != "C":
        raise TypeError("lanes live in contiguous arrays of float32, or of the bits of float16")
    array = context.make_array(array_type)(context, builder, values[0])
    indices = [
        context.cast(builder, index, kind, types.intp)
        for index, kind in zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True)
    ]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, indices), FLOATS.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Sixteen consecutive values, from the element at the tuple `index`."""
    return lanes_type(array, index), lambda *call: call[1].load(_address(*call), align=4)


@intrinsic
def load_halves(_: Any, array: Any, index: Any) -> Any:
    """Like `load`, from float16 values that are stored as their bits, since numba has no such arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(ir.IntType(16), WIDTH)
        stored = builder.load(
            builder.bitcast(_address(context, builder, signature, values), words.as_pointer()), align=2
        )
        if target_of(context).f16c:
            return builder.fpext(builder.bitcast(stored, ir.VectorType(ir.HalfType(), WIDTH)), FLOATS)
        # Elsewhere LLVM may call a library that the JIT lacks, so move the bits and mend the exponent's bias.
        moved = builder.and_(builder.shl(builder.sext(stored, INTEGERS), _integers(13)), _integers(-0x70000001))
        return builder.fmul(builder.bitcast(moved, FLOATS), ir.Constant(FLOATS, [2.0**112] * WIDTH))

    return lanes_type(array, index), generate


@intrinsic
def load_columns(_: Any, table: Any, index: Any, rows: Any) -> Any:
    """Four columns of sixteen rows of a table. `index` holds where in `rows` those begin, and the first column."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, column = cgutils.unpack_tuple(builder, values[1])
        numbers, index_type = context.make_array(rows)(context, builder, values[2]).data, types.UniTuple(types.intp, 2)
        fours = []
        for lane in range(WIDTH):
            row = builder.sext(builder.load(builder.gep(numbers, [builder.add(first, first.type(lane))])), first.type)
            place = context.make_tuple(builder, index_type, [row, column])
            address = _address(context, builder, types.none(table, index_type), (values[0], place))
            fours.append(builder.load(builder.bitcast(address, ir.VectorType(FLOATS.element, 4).as_pointer()), align=4))
        return context.make_tuple(builder, signature.return_type, _transposed(builder, fours))

    return types.UniTuple(lanes_type, 4)(table, types.UniTuple(types.intp, 2), rows), generate


def _shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INTEGERS.element, len(lanes)), list(lanes)))


def _transposed(builder: Any, fours: list[Any]) -> list[Any]:
    """Joins every fourth row, and then interleaves twice within 128 bits, which every processor does cheaply."""
    halves = [_shuffle(builder, fours[row], fours[row + 4], range(8)) for row in (0, 1, 2, 3, 8, 9, 10, 11)]
    vectors = [_shuffle(builder, halves[row], halves[row + 4], range(WIDTH)) for row in range(4)]
    low = [start + lane for start in range(0, WIDTH, 4) for lane in (0, WIDTH, 1, WIDTH + 1)]
    for _ in range(2):
        vectors = [
            _shuffle(builder, vectors[row], vectors[row + 2], [lane + skip for lane in low])
            for row in (0, 1)
            for skip in (0, 2)
        ]
    return vectors


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if value == lanes_type else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, int32(0), int32(3), int32(1))
        return context.get_dummy_value()

    return types.none(array, index), generate


@intrinsic
def gather(_: Any, array: Any, position: Any) -> Any:
    """For each lane, the element of the flattened array at the whole part of `position`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return _build_lanes(builder, values[1], lambda index: builder.load(builder.gep(data, [index])))

    return lanes_type(array, position), generate


def _build_lanes(builder: Any, positions: Any, fetch: Callable[[Any], Any]) -> Any:
    indices = builder.fptosi(positions, INTEGERS)
    result = ir.Constant(FLOATS, ir.Undefined)
    for lane in map(int32, range(WIDTH)):
        result = builder.insert_element(result, fetch(builder.extract_element(indices, lane)), lane)
    return result


@intrinsic
def permute(_: Any, table: Any, positions: Any) -> Any:
    """A lookup in a table of sixteen that is held in a register.

    LLVM has no portable instruction for it, and inside loops does not find the x86 ones by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        indices = builder.fptosi(values[1], INTEGERS)
        if target_of(context).avx512:
            return call_llvm(builder, "llvm.x86.avx512.permvar.sf.512", FLOATS, values[0], indices)
        if target_of(context).avx2:
            return _permute_halves(builder, values[0], indices)
        return _build_lanes(builder, values[1], lambda index: builder.extract_element(values[0], index))

    return lanes_type(table, positions), generate


def _permute_halves(builder: Any, table: Any, indices: Any) -> Any:
    shuffle = partial(_shuffle, builder)
    halves, results = (range(8), range(8, WIDTH)), []
    for source in (shuffle(table, table, half) for half in halves):
        low, high = (
            call_llvm(builder, "llvm.x86.avx2.permps", source.type, source, shuffle(indices, indices, half))
            for half in halves
        )
        results.append(shuffle(low, high, range(WIDTH)))
    return builder.select(builder.icmp_signed("<", indices, _integers(8)), *results)


def _chosen_in_halves(builder: Any, mask: Any) -> tuple[Any, Any, Any]:
    """The numbers of the chosen lanes, as the bytes of a word for each half; and how many the first half has.

    They come from a table, as only AVX-512 has an instruction for this, and LLVM's stand-in is slow.
    """
    rows = [bytes(lane for lane in range(8) if half >> lane & 1) for half in range(256)]
    values = ir.Constant(ir.ArrayType(_WORD, 256), [int.from_bytes(row, "little") for row in rows])
    table = builder.module.globals.get("chosen_lanes") or cgutils.global_constant(builder, "chosen_lanes", values)
    flags = builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), _WORD)
    halves = builder.and_(flags, _WORD(255)), builder.lshr(flags, _WORD(8))
    low, high = (builder.load(builder.gep(table, [_WORD(0), half])) for half in halves)
    return low, builder.or_(high, _WORD(0x0808080808080808)), builder.ctpop(halves[0])


def _bytes_as_integers(builder: Any, word: Any) -> Any:
    n = word.type.width // 8
    return builder.zext(builder.bitcast(word, ir.VectorType(ir.IntType(8), n)), ir.VectorType(INTEGERS.element, n))


@operation(lanes_type)
def chosen_lanes(builder: Any, mask: Any) -> Any:
    """The numbers of the chosen lanes, at the front; then those of any lanes."""
    low, high, n_low = (builder.zext(word, ir.IntType(128)) for word in _chosen_in_halves(builder, mask))
    joined = builder.or_(low, builder.shl(high, builder.mul(n_low, n_low.type(8))))
    return builder.sitofp(_bytes_as_integers(builder, joined), FLOATS)


@intrinsic
def store_places(_: Any, array: Any, at: Any, mask: Any, first: Any) -> Any:
    """Write `first` plus the number of each chosen lane to an int32 array, with no branch. It may overrun by 16."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        start = broadcast(builder, context.cast(builder, values[3], first, types.int32))
        low, high, n_low = _chosen_in_halves(builder, values[2])
        for word, offset in (low, values[1]), (high, builder.add(values[1], n_low)):
            places = builder.add(_shuffle(builder, start, start, range(8)), _bytes_as_integers(builder, word))
            builder.store(places, builder.bitcast(builder.gep(data, [offset]), places.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, mask, first), generate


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
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64))


@operation(types.int64)
def count(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.ctpop(builder.bitcast(mask, ir.IntType(WIDTH))), ir.IntType(64))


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


def _integers(value: int) -> Any:
    return ir.Constant(INTEGERS, [value] * WIDTH)


@operation(lanes_type)
def _power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, INTEGERS), _integers(127))
    return builder.bitcast(builder.shl(biased, _integers(23)), FLOATS)


@operation(lanes_type)
def _exponent(builder: Any, positive: Any) -> Any:
    biased = builder.lshr(builder.bitcast(positive, INTEGERS), _integers(23))
    return builder.sitofp(builder.sub(biased, _integers(127)), FLOATS)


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
