"""A rule gives the same number for a float as for an entry of an array."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from adapters.frameworks import host, over
from trsqp import _rules as rules

SIZES = [1e-9, 0.3, 1.0, 40.0]
SIGNED = [-math.inf, -7.0, -1e-3, 0.0, 1e-9, 0.1, 0.25, 0.8, 1.0, 3.0, math.nan]


@over(["numpy", "jax", "torch"])
@pytest.mark.parametrize(
    ("rule", "values"),
    [
        (rules.ratio_of, [SIGNED, SIGNED, [0.0, 1e-3]]),
        (rules.next_radius, [SIZES, SIZES, SIGNED]),
        (rules.next_penalty, [SIZES, SIGNED, SIGNED, SIZES]),
        (rules.next_barrier, [SIZES, SIZES, SIZES]),
        (lambda share, sign: rules.next_normal_share(share, sign > 0), [SIZES, SIGNED]),
        (lambda *figures: rules.is_centred(*figures, 50), [SIZES, SIZES, SIZES]),
    ],
)
def test_floats_and_arrays_agree(fw, rule, values):
    cases = list(itertools.product(*values))
    with np.errstate(invalid="ignore"):
        together = rule(*map(fw.array, zip(*cases, strict=True)))
    assert_allclose(host(together), [rule(*case) for case in cases], rtol=1e-15)
