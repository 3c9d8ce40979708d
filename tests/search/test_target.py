import llvmlite.binding
import pytest

from sf_dask.search.simd.target import describe_target


@pytest.mark.parametrize(
    ("processor", "features", "expected"),
    [
        ("x86-64", "", (False, False, False)),
        ("ivybridge", "", (True, False, False)),
        ("haswell", "", (True, True, False)),
        ("x86-64", "+avx2", (False, True, False)),
        ("skylake-avx512", "", (True, True, True)),
        ("znver4", "-avx512f", (True, True, False)),
    ],
)
def test_a_processor_s_name_implies_its_features(processor, features, expected):
    llvmlite.binding.initialize_all_targets()
    llvmlite.binding.initialize_all_asmprinters()
    assert describe_target("x86_64-unknown-linux-gnu", processor, features) == expected
