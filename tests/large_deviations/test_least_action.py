"""Least-action paths, against known quasipotentials and Hamilton's equations."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.integrate import solve_bvp
from scipy.spatial.distance import cdist

import hybridnb as hb

GENE = hb.models.feedback_gene()
LOW, MIDDLE, HIGH = np.sort(np.roots([4.5, -4.5, 1.03, -0.03]))
KRAMERS = hb.HybridSystem({"x": "v", "v": "x - x**3 - v"}, diffusion={"v": 1})  # Φ = v²/2 + (x² − 1)²/4
TOGGLE = hb.HybridSystem(
    {"x": ["1 - x", "-x", "1 - x", "-x"], "y": ["1 - y", "1 - y", "-y", "-y"]},
    dict.fromkeys([(0, 1), (2, 3)], "0.1 + 9*y**2")
    | dict.fromkeys([(0, 2), (1, 3)], "0.1 + 9*x**2")
    | dict.fromkeys([(1, 0), (3, 2), (2, 0), (3, 1)], 1),
)


def maier_stein(b, **options):
    drift = {"x": "x - x**3 - b*x*y**2", "y": "-(1 + x**2)*y"}
    return hb.HybridSystem(drift, diffusion={"x": 0.5, "y": 0.5}, params={"b": b}, **options)


def checked_path(model, start, end, action, **options):
    path = hb.least_action_path(model, start, end, **options)
    assert path.converged
    assert path.action == pytest.approx(action, rel=1e-3, abs=1e-6)
    assert_allclose(path.x[[0, -1]].ravel(), np.ravel([start, end]))
    assert_allclose(hb.hamiltonian(model, path.x.squeeze(), path.p.squeeze()), 0, atol=1e-10)
    assert np.trapezoid(path.p, path.x, axis=0).sum() == pytest.approx(action, rel=3e-3, abs=1e-6)
    return path


def test_one_variable_pays_only_against_the_flow():
    assert checked_path(GENE, LOW, HIGH, 0.0569692528).action == pytest.approx(0.0569692528, abs=1e-9)
    path = checked_path(GENE, HIGH, LOW, 0.0798389105)
    assert_allclose(path.p[path["x"] < MIDDLE], 0, atol=1e-12)
    assert hb.least_action_path(GENE, 0.5, 0.5).action == 0


def test_maier_stein_leaves_the_axis_only_when_that_pays():
    assert np.abs(checked_path(maier_stein(1), [-1, 0], [0, 0], 0.5)["y"]).max() < 1e-3
    assert np.abs(checked_path(maier_stein(10), [-1, 0], [0, 0], 0.34004)["y"]).max() > 0.2
    checked_path(maier_stein(10), [-1, 0], [1, 0], 0.34004)


@pytest.mark.parametrize("side", [1, -1])
def test_a_guess_or_a_wall_chooses_between_mirror_images(side):
    guessed = checked_path(maier_stein(10), [-1, 0], [0, 0], 0.34004, guess=[[-0.5, 0.2 * side]])
    walled = checked_path(maier_stein(10, bounds={"y": (0, None)[::side]}), [-1, 0], [0, 0], 0.34004)
    assert min(side * guessed["y"].mean(), side * walled["y"].mean()) > 0.1


def test_units_do_not_matter():
    model = hb.HybridSystem(
        {"x": "1e6*(x - 1e12*x**3 - 1e-7*x*y**2)", "y": "-1e6*(1 + 1e12*x**2)*y"},
        diffusion={"x": 0.5e-6, "y": 0.5e14},
    )
    assert hb.least_action_path(model, [-1e-6, 0], [0, 0]).action == pytest.approx(0.34004, rel=1e-3)


def test_the_toggle_follows_hamiltons_equations():
    start, saddle, _ = (point.x for point in hb.fixed_points(TOGGLE, {"x": (0, 1), "y": (0, 1)}))

    def energy(state):  # each promoter contributes a copy of (5.8)
        x, p = state[:2], state[2:]
        off = 0.1 + 9 * x[::-1] ** 2
        return ((p - off - 1 + np.sqrt((p + 1 - off) ** 2 + 4 * off)) / 2 - p * x).sum(axis=0)

    def hamilton(_, state):
        slopes = np.array([energy(state + 1e-20j * step[:, None]).imag / 1e-20 for step in np.eye(4)])
        return np.vstack([slopes[2:], -slopes[:2]])

    t = np.linspace(-20, 40, 200)  # the approach to the saddle is slow
    line = np.linspace(start, saddle, 2).T @ [1 - np.tanh(t / 5), 1 + np.tanh(t / 5)] / 2
    first = np.vstack([line, np.outer(saddle - start, 0.3 / np.cosh(t / 5) ** 2)])
    orbit = solve_bvp(hamilton, lambda a, b: np.hstack([a[:2] - start, b[:2] - saddle]), t, first, tol=1e-5)
    assert orbit.success
    states = orbit.sol(np.linspace(-20, 40, 4000)).T
    action = np.trapezoid(states[:, 2:], states[:, :2], axis=0).sum() - 60 * energy(states[2000])
    assert cdist(checked_path(TOGGLE, start, saddle, action).x, states[:, :2]).min(axis=1).max() < 2e-3


def test_a_noiseless_variable_that_only_follows_adds_no_action():
    model = hb.HybridSystem({"x": ["1 - x", "-x"], "y": "x - y"}, {(0, 1): 1, (1, 0): "0.03 + 4.5*x**2"})
    checked_path(model, [LOW, LOW], [MIDDLE, MIDDLE], 0.0569692528)


def test_a_path_that_spirals_out_of_one_focus_and_into_another():
    checked_path(KRAMERS, [-1, 0], [1, 0], 0.25)


def test_a_start_beside_a_focus_costs_what_the_focus_does():
    model = hb.HybridSystem({"x": "3*y - x", "y": "-3*x - y"}, diffusion={"x": 1, "y": 1})  # Φ = (x² + y²)/2
    checked_path(model, [0, 0.003], [1, 0], 0.5)


def test_three_variables_of_a_gradient_flow():
    model = hb.HybridSystem({"x": "-x", "y": "-2*y", "z": "-3*z"}, diffusion=dict.fromkeys("xyz", 1))
    path = checked_path(model, [0, 0, 0], [1, 1, 1], 3)
    assert_allclose(path.x, path.x[:, :1] ** [1, 2, 3], atol=2e-3)
    assert_allclose(path.p, path.x * [1, 2, 3], atol=2e-3)


def test_going_with_the_flow_is_free():
    checked_path(
        hb.HybridSystem({"x": "-x", "y": "-2*y"}, diffusion={"x": 1, "y": 1}), [1, 1], [0.5, 0.25], 0
    )


def test_the_long_way_round_a_limit_cycle_is_free():
    drift = {"x": "x*(1 - x**2 - y**2) - y", "y": "y*(1 - x**2 - y**2) + x"}
    path = hb.least_action_path(hb.HybridSystem(drift, diffusion={"x": 1, "y": 1}), [1, 0], [0.8, -0.6])
    assert path.action < 1e-5  # the short way, against the flow, costs 0.56
    assert_allclose(np.linalg.norm(path.x, axis=1), 1, atol=2e-3)


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        (GENE, LOW, 1.2),
        (hb.HybridSystem({"x": ["1 - x", "-x"], "y": "-y"}, {(0, 1): 1, (1, 0): 1}), [0.5, 0], [1.2, 0]),
        (hb.HybridSystem({"x": "-x", "y": "-y"}), [1, 1], [0.5, 0.2]),
        (hb.HybridSystem({"x": "-x", "y": "-y"}, diffusion={"x": 1}), [0, 0], [1, 0.01]),
    ],
)
def test_an_end_that_cannot_be_reached(model, start, end):
    with pytest.raises(ValueError, match="cannot be reached"):
        hb.least_action_path(model, start, end)


def test_failure_to_converge_is_reported():
    dry_friction = hb.HybridSystem({"x": "-sign(x)", "y": "-y"}, diffusion={"x": 1, "y": 1})
    with pytest.warns(hb.AccuracyWarning, match="did not converge"):
        path = hb.least_action_path(dry_friction, [0, 0], [1, 0.5])
    assert not path.converged
    assert "not converged" in repr(path)
    assert path.action > 1 + 0.5**2 / 2  # the rise of the potential, which needs a slide along x = 0


def test_ends_by_name_or_as_fixed_points_and_the_plot():
    model = maier_stein(1)
    start = hb.fixed_points(model, {"x": (-2, -0.5), "y": (-1, 1)})[0]
    path = hb.least_action_path(model, start, {"y": 0.5, "x": -0.5})
    ax = path.plot(Figure().subplots())
    assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[-1, 0], [-0.5, 0.5]], atol=1e-12)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    for kind in (KeyError, ValueError):
        with pytest.raises(kind, match="no variable 'z'"):
            path["z"]


@pytest.mark.parametrize(
    ("model", "start", "end", "message"),
    [
        (KRAMERS, 0, [1, 1], "one value for each variable"),
        (maier_stein(1, bounds={"y": (0, 1)}), [0, 0], [1, 2], "outside the bounds"),
        (hb.HybridSystem({f"x{i}": 0 for i in range(11)}), [0] * 11, [1] * 11, "limit is 10 variables"),
    ],
)
def test_refusals(model, start, end, message):
    with pytest.raises(ValueError, match=message):
        hb.least_action_path(model, start, end)
