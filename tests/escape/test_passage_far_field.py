"""What formulas do where paths hardly ever go must not spoil the mean time."""

import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import hybridnb as hb


def double_integral(drift, diffusion, far, x0, target):
    x = np.linspace(far, target, 400_001)

    def integral(values):
        return cumulative_trapezoid(values, x, initial=0)

    exponent = integral(drift(x) / diffusion(x))
    times = integral(np.exp(-exponent) * integral(np.exp(exponent) / diffusion(x)))
    return times[-1] - np.interp(x0, x, times)


@pytest.mark.parametrize(
    ("formula", "drift"),
    [
        ("-(exp(x) - exp(-x))/(exp(x) + exp(-x))", lambda x: -np.tanh(x)),
        ("cosh(x)/(1 + cosh(x))", lambda x: np.cosh(x) / (1 + np.cosh(x))),
        ("2 if x % 1 < 0.7 else -1", lambda x: np.where(x % 1 < 0.7, 2, -1)),
    ],
)
def test_overflow_or_rounding_far_behind_the_start(formula, drift):
    model = hb.HybridSystem({"x": formula}, diffusion={"x": 0.5})
    exact = double_integral(drift, lambda x: 0.5, -15, 0, 1)
    assert hb.mean_passage_time(model, 0, 1) == pytest.approx(exact, rel=1e-3)


def test_qss_of_a_sigmoid_rate_needs_no_wall():
    rates = {(0, 1): 1, (1, 0): "0.1 + 3/(1 + exp(-(x - 0.4)/0.05))"}
    free, walled = (
        hb.qss(hb.HybridSystem({"x": ["1 - x", "-x"]}, rates, eps=0.05, bounds={"x": (wall, None)}))
        for wall in (None, -1)
    )
    exact = hb.mean_passage_time(walled, 0.1, 0.6)
    assert hb.mean_passage_time(free, 0.1, 0.6) == pytest.approx(exact, rel=1e-3)


def test_a_faint_drift_gives_walds_time():
    model = hb.HybridSystem({"x": 1e-20}, diffusion={"x": 1})
    assert hb.mean_passage_time(model, 0, 1) == pytest.approx(1e20, rel=1e-3)


@pytest.mark.parametrize(
    ("drift", "x0", "target", "expected"),
    [
        ("2/(x - 0.3)", 0.8, 1.3, 0.75 / 6),  # the radius of Brownian motion in space, shifted
        ("1/(x - 0.3)", 0.8, 1.3, 0.75 / 4),  # and in the plane, which only just misses the centre
        ("1/tan(x)", math.pi / 2, 0.1, 2 * math.log(math.sin(math.pi / 4) / math.sin(0.05))),  # on a sphere
        ("-2*x/(1 - x**2)", 0, 0.5, 1 / 24 + 2 / 3 * math.log(2)),  # a FENE spring
    ],
)
def test_a_pole_that_repels_is_an_end(drift, x0, target, expected):
    model = hb.HybridSystem({"x": drift}, diffusion={"x": 1})
    assert hb.mean_passage_time(model, x0, target) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("drift", ["0.5/x", "-1/(x + 0.3)"])
def test_a_pole_that_paths_reach_is_an_error(drift):
    with pytest.raises(ValueError, match="reach a pole"):
        hb.mean_passage_time(hb.HybridSystem({"x": drift}, diffusion={"x": 1}), 0.5, 1)
