"""Moving values between lanes: lookups, transposition, and packing the lanes that a mask chooses."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types

from sf_dask.search.simd.lanes import (
    FLOATS,
    INTEGERS,
    WIDTH,
    WORD,
    array_fields,
    broadcast,
    call_llvm,
    converted,
    int32,
    integers,
    intrinsic,
    lanes_type,
    operation,
)
from sf_dask.search.simd.operations import element_at
from sf_dask.search.simd.target import target_of


@intrinsic
def load_columns(_: Any, table: Any, index: Any, rows: Any) -> Any:
    """Four columns of sixteen rows of a table. `index` holds where in `rows` those begin, and the first column."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, column = (builder.extract_value(values[1], axis) for axis in (0, 1))
        numbers = array_fields(context, builder, rows, values[2]).data
        fours = []
        for lane in range(WIDTH):
            row = builder.sext(builder.load(builder.gep(numbers, [builder.add(first, first.type(lane))])), first.type)
            address = element_at(context, builder, table, values[0], [row, column])
            fours.append(builder.load(builder.bitcast(address, ir.VectorType(FLOATS.element, 4).as_pointer()), align=4))
        columns = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for number, vector in enumerate(_transposed(builder, fours)):
            columns = builder.insert_value(columns, vector, number)
        return columns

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
def gather(_: Any, array: Any, position: Any) -> Any:
    """For each lane, the element of the flattened array at the whole part of `position`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = array_fields(context, builder, signature.args[0], values[0]).data

        def fetch(index: Any) -> Any:
            value = builder.load(builder.gep(data, [index]))
            return converted(builder, value, signature.args[0].dtype, FLOATS.element)

        return _build_lanes(builder, values[1], fetch)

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
    return builder.select(builder.icmp_signed("<", indices, integers(8)), *results)


def _chosen_in_halves(builder: Any, mask: Any) -> tuple[Any, Any, Any]:
    """The numbers of the chosen lanes, as the bytes of a word for each half; and how many the first half has.

    They come from a table, as only AVX-512 has an instruction for this, and LLVM's stand-in is slow.
    """
    rows = [bytes(lane for lane in range(8) if half >> lane & 1) for half in range(256)]
    values = ir.Constant(ir.ArrayType(WORD, 256), [int.from_bytes(row, "little") for row in rows])
    if (table := builder.module.globals.get("chosen_lanes")) is None:
        table = ir.GlobalVariable(builder.module, values.type, "chosen_lanes")
        table.linkage, table.global_constant, table.initializer = "internal", True, values
    flags = builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), WORD)
    halves = builder.and_(flags, WORD(255)), builder.lshr(flags, WORD(8))
    low, high = (builder.load(builder.gep(table, [WORD(0), half])) for half in halves)
    return low, builder.or_(high, WORD(0x0808080808080808)), builder.ctpop(halves[0])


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
        data = array_fields(context, builder, array, values[0]).data
        start = broadcast(builder, converted(builder, values[3], first, INTEGERS.element))
        low, high, n_low = _chosen_in_halves(builder, values[2])
        for word, offset in (low, values[1]), (high, builder.add(values[1], n_low)):
            places = builder.add(_shuffle(builder, start, start, range(8)), _bytes_as_integers(builder, word))
            builder.store(places, builder.bitcast(builder.gep(data, [offset]), places.type.as_pointer()), align=4)

    return types.none(array, types.intp, mask, first), generate
