"""Least action where the best route winds, has noise on only some variables, or lies far off.

Warnings are errors here, so each of these must be right and must say nothing.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import least_squares
from scipy.sparse import diags

import hybridnb as hb

BOTH = {"x": 1, "y": 1}


def action(model, start, end):
    return hb.least_action_path(model, start, end).action


def radial(growth, spin):
    """r′ = growth·r and θ′ = spin, in terms of R = r². Its quasipotential is −∫growth·r dr."""
    growth = growth.replace("R", "(x**2 + y**2)")
    return hb.HybridSystem({"x": f"({growth})*x - {spin}*y", "y": f"({growth})*y + {spin}*x"}, diffusion=BOTH)


@pytest.mark.parametrize(
    ("growth", "spin", "start", "end", "expected"),
    [
        ("1 - R", 1, [1, 0], [1.5, 0], 1.25**2 / 4),  # off a stable cycle
        ("1 - R", 8, [1, 0], [0.03, 0], 0.9991**2 / 4),  # the last part is slower than the cycle suggests
        ("R - 1", 3, [0, 0], [0, 1], 1 / 4),  # out of a focus and onto an unstable cycle
    ],
)
def test_routes_that_wind_round_a_cycle(growth, spin, start, end, expected):
    assert action(radial(growth, spin), start, end) == pytest.approx(expected, rel=1e-3)


def test_underdamped_escape_winds_up_to_the_barrier():
    model = hb.HybridSystem({"x": "v", "v": "x - x**3 - 0.1*v"}, diffusion={"v": 0.1})
    path = hb.least_action_path(model, [-1, 0], [0, 0])
    assert path.action == pytest.approx(0.25, rel=1e-3)
    assert_allclose(path.p[:, 1], path["v"], atol=0.01)  # p is the gradient of the energy
    assert np.count_nonzero(np.diff(np.sign(path["v"]))) > 20


def test_fitzhugh_nagumo_with_noise_on_the_voltage_alone():
    """The path needs a last half-turn at each end. Without them it is a local minimum that costs 2% more."""
    model = hb.HybridSystem({"v": "v - v**3 - w", "w": "0.1*(0.4*v - w)"}, diffusion={"v": 1})
    rest = np.sqrt(0.6) * np.array([1, 0.4])

    # w(t) fixes v(t) and so the noise, which makes the action a sum of squares on a grid in time.
    t, dt = np.linspace(0, 200, 1001, retstep=True)

    def noise(inner):
        w = np.concatenate([[-rest[1]] * 2, inner, [0, 0]])
        v = (10 * np.diff(w) / dt + (w[1:] + w[:-1]) / 2) / 0.4
        middle = (v[1:] + v[:-1]) / 2
        return (np.diff(v) / dt - middle + middle**3 + w[1:-1]) * np.sqrt(dt / 2)

    def jacobian(inner):
        rows, columns = np.arange(len(t) - 2), np.arange(len(inner))
        combs = np.array([noise(inner + 1e-20j * (columns % 3 == k)).imag * 1e20 for k in range(3)])
        bands = [combs[columns % 3, rows[k : k + len(inner)]] for k in range(3)]
        return diags(bands, [0, -1, -2], shape=(len(rows), len(columns)))

    first = -rest[1] * (1 - np.tanh((t[2:-2] - 80) / 15)) / 2
    expected = least_squares(noise, first, jacobian, tr_options={"atol": 1e-12, "btol": 1e-12}).cost
    assert action(model, -rest, rest) == pytest.approx(expected, rel=1e-3)


def test_extinction_where_the_noise_dies_out_too():
    sis = hb.HybridSystem({"x": "2*x*(1 - x) - x", "y": "x - y"}, diffusion={"x": "x*(1 - x) + x/2"})
    expected, _ = quad(lambda x: (1 - 2 * x) / (1.5 - x), 0, 0.5)
    assert action(sis, [0.5, 0.5], [0, 0]) == pytest.approx(expected, rel=1e-3)


def test_the_cheaper_pass_is_far_from_the_straight_line():
    """V = (x² − 1)²·ridge(y) + y²/50 has a pass at y = 0 of height 1, and a lower one near y = 3."""
    dip = "0.8*exp(-(y - 3)**2)"
    drift = {"x": f"-4*x*(x**2 - 1)*(1 - {dip})", "y": f"-(x**2 - 1)**2*2*(y - 3)*{dip} - y/25"}
    y = np.linspace(2, 4, 2001)
    lowest = np.min(1 - 0.8 * np.exp(-((y - 3) ** 2)) + y**2 / 50)
    assert action(hb.HybridSystem(drift, diffusion=BOTH), [-1, 0], [1, 0]) == pytest.approx(lowest, rel=1e-3)


def test_the_way_round_a_ridge_is_found_where_there_is_no_pass():
    """The ridge along x = 0 fades out beyond |y| = 3, and y is far freer than x."""
    model = hb.HybridSystem({"x": "20*x*exp(-4*x**2)/(1 + (y/3)**8) - x/9", "y": "-y/90"}, diffusion=BOTH)
    round_it = hb.least_action_path(model, [-1.5, 0], [1.5, 0], guess=[[-1.5, 6], [1.5, 6]]).action
    over_it = hb.least_action_path(model, [-1.5, 0], [1.5, 0], guess=[[0, 0]]).action
    assert action(model, [-1.5, 0], [1.5, 0]) == pytest.approx(round_it, rel=1e-3)
    assert round_it < over_it / 10


@pytest.mark.parametrize(
    ("drift", "bounds", "start", "end", "rise"),
    [
        ({"x": "x - x**3", "y": "-1 - y"}, {"y": (0, 9)}, [-1, 0], [0, 0], 0.25),
        ({"x": -1, "y": -2}, {"x": (0, 9), "y": (0, 9)}, [0, 0], [1, 1], 3),
        ({"x": "-x - heaviside(x - 0.5)", "y": "-y"}, None, [0, 0], [1, 0.5], 1.125),
        ({v: f"-{v}*(1 if x**2 + y**2 < 0.25 else 3)" for v in "xy"}, None, [0, 0], [1, 0.5], 1.625),
    ],
)
def test_along_walls_and_across_jumps_the_action_is_the_rise_of_the_potential(
    drift, bounds, start, end, rise
):
    model = hb.HybridSystem(drift, diffusion=BOTH, bounds=bounds)
    assert action(model, start, end) == pytest.approx(rise, rel=1e-3)


def test_shared_noise_enters_the_hamiltonian_and_its_derivatives():
    noise = [{"x": "x*y", "y": -0.6}, {"y": "1 + x"}]
    model = hb.HybridSystem({"x": "-x", "y": "x - y"}, diffusion={"x": 0.3}, noise=noise)

    def exact(x, y, p, q):
        return -p * x + q * (x - y) + 0.3 * p**2 + ((x * y * p - 0.6 * q) ** 2 + ((1 + x) * q) ** 2) / 2

    point = np.array([0.4, 0.7, 0.8, -1.1])
    mode = hb.principal_mode(model, point[:2], point[2:])
    assert mode.value == pytest.approx(exact(*point))
    assert_allclose([*mode.d_dx, *mode.d_dp], exact(*(point + 1e-20j * np.eye(4)).T).imag * 1e20)


def test_shared_noise_in_one_variable_adds_to_the_diffusion():
    model = hb.HybridSystem({"x": "-x"}, diffusion={"x": 0.5}, noise=[{"x": "x"}])  # D = (1 + x²)/2
    assert hb.quasipotential(model, 2, 0) == pytest.approx(np.log(5), abs=1e-8)


def test_one_state_dependent_noise_on_two_variables():
    """Kramers' problem with friction 1 + x², in the variables u = v + x² and y = x + u."""
    x, u = "(y - u)", "u"
    v = f"({u} - {x}**2)"
    du = f"{x} - {x}**3 - {v} + 2*{x}*{v}"
    size = f"sqrt(2*(1 + {x}**2))"  # friction and noise grow together, which keeps Φ the energy
    du += f" - {x}**2*{v}"
    model = hb.HybridSystem({"y": f"{v} + {du}", "u": du}, noise=[{"y": size, "u": size}])
    assert action(model, [0, 1], [0, 0]) == pytest.approx(0.25, rel=1e-3)


def test_first_guesses_may_be_folded_against_a_wall():
    """Two square-root diffusions, each with Φ = x − m − m·log(x/m) about its mean m."""
    noise, walls = [{"x": "sqrt(2*x)"}, {"y": "sqrt(2*y)"}], dict.fromkeys("xy", (0, None))
    model = hb.HybridSystem({"x": "1 - x", "y": "2 - y"}, noise=noise, bounds=walls)
    mean, end = np.array([1, 2]), np.array([0.05, 5])
    assert action(model, mean, end) == pytest.approx(np.sum(end - mean - mean * np.log(end / mean)), rel=1e-3)


@pytest.mark.parametrize(("start", "end"), [([0.21, 0.49], [0.33, -1.3]), ([0.02, -0.18], [-0.78, -0.26])])
def test_between_two_points_near_a_focus_the_best_number_of_turns_is_found(start, end):
    """In a given time the action is that of the Gaussian transition density, so only the time is sought."""
    model = hb.HybridSystem({"x": "y - 0.2*x", "y": "-x - 0.2*y"}, diffusion=BOTH)
    t = np.linspace(0.01, 100, 100_000)
    miss = complex(*end) - complex(*start) * np.exp(-(0.2 + 1j) * t)
    expected = np.min(0.2 * abs(miss) ** 2 / (2 * -np.expm1(-0.4 * t)))
    assert action(model, start, end) == pytest.approx(expected, rel=1e-3)


def test_the_straight_line_may_pass_through_a_singular_point():
    """A ring-shaped valley, U = (1 − r²)² + sin²θ, whose passes are 1 above its two wells."""
    radial, angular = "4*(1 - x**2 - y**2)", "2*x*y/(x**2 + y**2)**2"
    drift = {"x": f"x*{radial} + y*{angular}", "y": f"y*{radial} - x*{angular}"}
    assert action(hb.HybridSystem(drift, diffusion=BOTH), [-1, 0], [1, 0]) == pytest.approx(1, rel=1e-3)
