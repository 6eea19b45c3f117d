"""Formulas compute what NumPy does, and reach nothing else."""

import numpy as np
import pytest
import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.scope import MemberScope, choose_formula
from xr_wenkf.models.formulas import Formula

A, B = np.random.default_rng(0).uniform(1, 2, (2, 4, 3))
STATE = xr.Dataset(
    {"a": (("depth", "x"), A), "b-2": (("x", "depth"), B.T), "n": ("x", [1, 2, 3])},
    {"depth": ("depth", [40.0, 30, 20, 10], {"units": "m", "positive": "down"})},
    {"SWITCH": np.int32(1), "title": "words"},
)


def evaluate(text, state=STATE):
    return Formula.parse(text, "key").evaluate(MemberScope(Ensemble(state)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(a + 300) * variable('b-2') ** (2 / 7) - -1e2", (A + 300) * B ** (2 / 7) + 100),
        ("a * 10 // 3 + a % 0.3", A * 10 // 3 + A % 0.3),
        ("where(a > 1.5 and not n == 2, a, 0)", np.where((A > 1.5) & [True, False, True], A, 0)),
        ("where(SWITCH or 0, a, 7) * (a < 9)", A),
        ("min(a, 1.5) + max(a, n)", np.minimum(A, 1.5) + np.maximum(A, [1, 2, 3])),
        ("atan2(sin(a), cos(a)) + log(exp(a)) + hypot(a, 1)", 2 * A + np.sqrt(A**2 + 1)),
        ("sum(a)", A.sum(0)),
        ("sum(a, x)", A.sum(1)),
        ("cumsum(a)", A[::-1].cumsum(0)[::-1]),  # the surface is last
        ("surface(a) + first(n)", A[-1] + 1),
        ("midway(a, layer)", (A[1:] + A[:-1]) / 2),
        ("a * index(a, x) + index(a)", A * [0, 1, 2] + np.arange(4)[:, None]),
        ("shift(a, depth, 1)", np.vstack([A[1:], np.full(3, np.nan)])),
        ("shift(a, depth, -1)", np.vstack([np.full(3, np.nan), A[:-1]])),
        ("choose(n, 5, 6, 7)", [6, 7, np.nan]),
    ],
)
@pytest.mark.parametrize("state", [STATE, STATE.chunk(depth=2)], ids=["numpy", "dask"])
def test_a_formula_equals_numpy(text, expected, state):
    np.testing.assert_allclose(evaluate(text, state), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "open('f', 'w')",
        "a.__class__",
        "a[0]",
        "(lambda: 1)()",
        "[x for x in a]",
        "f'{a}'",
        "'text'",
        "(b := 1)",
        "a if a else a",
        "abs(a, out=a)",
        "abs(*a)",
        "sum(a, 1)",
        "midway(a)",
        "shift(a, x, a)",
        "choose(a)",
        "variable(a)",
        "1 < a < 2",
        "a ^ 2",
        "1j",
        "9" * 400,
        "(" * 400 + "a" + ")" * 400,
        "a + " * 300 + "a",
        "a; a",
        "",
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_arithmetic_is_refused_by_its_key(text):
    with pytest.raises(ValueError, match=r"derived\.rho = .* is no formula"):
        Formula.parse(text, "derived.rho")


def test_a_tower_of_powers_overflows_at_once():
    assert np.isinf(evaluate("9 ** 9 ** 9 ** 9"))


def test_the_first_formula_that_applies_is_chosen():
    texts = "absent + a", "title", "sum(n)", "sum(a, ncat)", "only_if(depth < 0, a)", "a + 1", "a"
    choices = [Formula.parse(text, "key") for text in texts]
    assert choose_formula(choices, Ensemble(STATE)).text == "a + 1"


@pytest.mark.parametrize("fill", [-9999.0, 1e20, np.float32(1e30)])
def test_an_undeclared_fill_is_a_gap(fill):
    state = STATE.astype(type(fill)).copy(deep=True)
    state.a[:, 0] = fill
    for given in (state, state.chunk(x=1)):
        np.testing.assert_allclose(evaluate("sum(a)", given), [np.nan, *A.sum(0)[1:]], rtol=1e-6)
