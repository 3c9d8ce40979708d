"""Which of x86's vector instructions numba's target has."""

from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding as llvm

from sf_dask.internals import or_else

_TRIAL = """
define <16 x i32> @add(<16 x i32> %a, <16 x i32> %b) {
  %sum = add <16 x i32> %a, %b
  ret <16 x i32> %sum
}
define <8 x float> @widen(<8 x half> %a) {
  %wide = fpext <8 x half> %a to <8 x float>
  ret <8 x float> %wide
}
"""


class Target(NamedTuple):
    f16c: bool
    avx2: bool
    avx512: bool


@cache
def describe_target(triple: str, processor: str, features: str) -> Target:
    """By what LLVM makes of a trial, since a processor's name implies features that the list may leave out."""
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=processor, features=features)
    code = machine.emit_assembly(llvm.parse_assembly(_TRIAL))
    return Target("vcvtph2ps" in code, "vpaddd\t%ymm" in code or "vpaddd\t%zmm" in code, "vpaddd\t%zmm" in code)


def target_of(context: Any) -> Target:
    """Describe the processor that numba compiles for. Without an answer, the kernels use portable instructions."""
    with or_else("the kernels use slower instructions"):
        return describe_target(*context.codegen().magic_tuple())
    return Target(f16c=False, avx2=False, avx512=False)
