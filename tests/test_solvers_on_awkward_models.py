"""The deterministic solvers on models unlike the paper's: singular, narrow, degenerate or badly scaled."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hybridnb as hb

GENE = hb.models.feedback_gene()


def sde(drift, noise=0):
    return hb.HybridSystem({"x": drift}, diffusion={"x": noise})


def masses(density):
    return density.marginal().ravel() * density.cell_volume


def channel(centre, opening="{u}/(1 - exp(-{u}))"):
    u = f"(x - {centre})"
    return hb.HybridSystem(
        {"x": [f"-1 - {u}", f"2 - {u}"]}, {(0, 1): opening.format(u=u), (1, 0): f"4*exp(-{u})"}
    )


@pytest.mark.parametrize(
    ("drift", "box", "expected", "stable"),
    [
        ("tanh(x) - x", (-2, 2), [0], [True]),
        ("-x**3 + 3*x**2 - 3*x + 1", (-1, 3), [1], [True]),
        ("1e-8*(x - 0.3) - (x - 0.3)**3", (-1, 1), [0.2999, 0.3, 0.3001], [True, False, True]),
        ("sqrt(x) - x", (0, 2), [0, 1], [False, True]),
        ("1/x - x", (-2, 2), [-1, 1], [True, True]),
        ("1 + x", (0, 1e12), [], []),
        ("(x - 0.1)*(0.4 - x)*(x - 0.8)", (-1e12, 1e12), [0.1, 0.4, 0.8], [True, False, True]),
    ],
)
def test_fixed_points_that_rounding_or_the_box_could_hide(drift, box, expected, stable):
    points = hb.fixed_points(sde(drift), {"x": box})
    assert_allclose([point.x[0] for point in points], expected, atol=1e-5)  # a triple zero, to rounding
    assert [point.stable for point in points] == stable


@pytest.mark.parametrize(
    ("drift", "low", "expected", "stable"),
    [
        # Poles on the edge of the box: Gierer and Meinhardt, Leslie and Gower, and Kepler.
        (("0.1 + x**2/y - x", "x**2 - y"), 0, [(1.1, 1.21)], [True]),
        (("x*(1 - x) - x*y", "y*(1 - y/x)"), 0, [(0.5, 0.5), (1, 0)], [True, False]),
        (("y", "1/x**3 - 1/x**2"), 0, [(1, 0)], [False]),
        (("1 - x/hypot(x, y)**3", "-y/hypot(x, y)**3"), -2, [(1, 0)], [False]),  # a charge in the middle
        (("-sqrt(x)", "sqrt(x) - 2*sqrt(y)"), 0, [(0, 0)], [True]),  # two tanks that drain
        (("1 - sin(x)", "x - y"), 0, [(np.pi / 2, np.pi / 2)], [False]),  # a saddle-node
        (("(x - 0.3)**2", "-y"), -1, [(0.3, 0)], [False]),
    ],
)
def test_fixed_points_in_the_plane_beside_poles_and_at_folds(drift, low, expected, stable):
    model = hb.HybridSystem(dict(zip("xy", drift, strict=True)))
    points = hb.fixed_points(model, dict.fromkeys("xy", (low, 2)))
    assert_allclose(points, expected, atol=1e-7)
    assert [point.stable for point in points] == stable


@pytest.mark.parametrize(("a", "count"), [(1.999, 1), (2, 1), (2.000001, 3)])
def test_a_toggle_switch_through_its_pitchfork(a, count):
    toggle = hb.HybridSystem({"x": "a/(1 + y**2) - x", "y": "a/(1 + x**2) - y"}, params={"a": a})
    points = np.array(hb.fixed_points(toggle, dict.fromkeys("xy", (0, 3))))
    assert len(points) == count
    assert_allclose(points, 1, atol=2e-3)


@pytest.mark.parametrize("share", [0.25, 1 / 3, 0.7])
def test_solows_economy_also_rests_with_no_capital(share):
    points = hb.fixed_points(sde(f"x**{share} - x/2"), {"x": (0, 100)})
    assert_allclose(points, [[0], [2 ** (1 / (1 - share))]])


def test_fixed_points_of_models_with_no_weak_noise_limit():
    expanded = hb.CopyNumberSystem({"x": 3}, {"x": "2*x"}, omega=10).expand()
    assert_allclose(hb.fixed_points(expanded, {"x": (0, 5)}), [[1.5]])
    pair = hb.langevin(hb.models.gene(alpha=2, beta=3))
    assert_allclose(hb.fixed_points(pair, {"x": (0, 1), "z": (0, 1)}), [[0.4, 0.4]])


def test_a_fixed_point_stands_for_its_position():
    low, top, _ = hb.fixed_points(GENE, {"x": (0, 1)})
    assert hb.quasipotential(GENE, top, low) == hb.quasipotential(GENE, top.x, low.x)
    assert hb.mean_passage_time(GENE, low, 0.6) == hb.mean_passage_time(GENE, low.x, 0.6)


def test_no_points_give_no_values():
    assert hb.hamiltonian(GENE, [], 1).shape == (0,)
    assert hb.reduced_hamiltonian(GENE, np.empty((0, 3)), 1).shape == (0, 3)


@pytest.mark.parametrize(
    ("drift", "noise", "rise"),
    [
        ("-x - (1000 if 0.537 < x < 0.5371 else 0)", 1, 0.6),
        ("-x - 1000*exp(-((x - 0.537)/1e-4)**2)", 1, 0.5 + 0.1 * math.sqrt(math.pi)),
        ("-x", "0 if 0.537 < x < 0.5371 else 1", math.inf),
        (0, "1 if x < 0.5 else 0", math.inf),
    ],
)
def test_the_quasipotential_steps_over_nothing(drift, noise, rise):
    assert hb.quasipotential(sde(drift, noise), 1, 0) == pytest.approx(rise, abs=1e-8)


def test_least_action_takes_time_scales_that_are_far_apart():
    model = hb.HybridSystem({"x": "-x", "y": "-1e7*y"}, diffusion={"x": 1, "y": 1e7})
    path = hb.least_action_path(model, [0, 0], [1, 0], guess=[[0.5, 0]])
    assert path.action == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    "solve",
    [
        lambda model: hb.stationary_density(model, {"x": (-3, 3, 20)}),
        lambda model: hb.solve_density(model, stats.norm.pdf, 1, {"x": (-3, 3, 20)}),
        lambda model: hb.hamiltonian(model, 1, 1),
        lambda model: hb.quasipotential(model, 1, 0),
    ],
)
def test_a_diffusion_that_is_never_positive_is_refused(solve):
    with pytest.raises(ValueError, match="diffusion is negative"):
        solve(sde("-x", "-x**2"))


def test_a_start_on_the_pole_of_a_sphere_needs_a_wall():
    """The polar angle of a Brownian motion. In floats, cot π is huge but finite."""
    with pytest.raises(ValueError, match="pole of the drift"):
        hb.mean_passage_time(sde("cot(x)", 1), np.pi, 0.1)
    walled = hb.HybridSystem({"x": "cot(x)"}, diffusion={"x": 1}, bounds={"x": (0, np.pi)})
    assert hb.mean_passage_time(walled, np.pi, 0.1) == pytest.approx(-2 * np.log(np.sin(0.05)), rel=1e-3)


@pytest.mark.parametrize("inflow", [0.01, 0.3])
def test_passage_from_near_an_end_where_noise_dies_out(inflow):
    # The mean of x grows at a constant rate, whatever the noise.
    assert hb.mean_passage_time(sde(inflow, "x"), 0.5, 1) == pytest.approx(0.5 / inflow)
    assert hb.mean_passage_time(sde(-inflow, "7 - x"), 6.5, 6) == pytest.approx(0.5 / inflow)


@pytest.mark.parametrize("drift", ["-x", "x"])
def test_a_slow_jump_is_waited_for_wherever_the_flow_goes(drift):
    model = hb.HybridSystem({"x": [drift, drift]}, {(0, 1): 1e-3})
    assert hb.mean_passage_time(model, 1, "n == 1") == pytest.approx(1000)


@pytest.mark.parametrize("derive", [lambda model: model, hb.qss])
def test_passage_through_a_rate_that_is_zero_over_zero(derive):
    series = channel(0, "1 + {u}/2 + {u}**2/12 - {u}**4/720 + {u}**6/30240")
    expected = hb.mean_passage_time(derive(series), -0.5, 1)
    assert hb.mean_passage_time(derive(channel(0)), -0.5, 1) == pytest.approx(expected, rel=1e-4)


def test_targets_that_cannot_be_meant_or_resolved():
    with pytest.raises(ValueError, match="averaged away"):
        hb.mean_passage_time(hb.qss(GENE), 0.1, "n == 1")
    with pytest.raises(ValueError, match="Change units"):
        hb.mean_passage_time(sde("x"), 1, 1e40)
    with pytest.raises(ValueError, match="too close to 0"):
        hb.mean_passage_time(sde("-x"), 1, 1e-40)


@pytest.mark.parametrize("shape", [0.05, 0.3, 1])
@pytest.mark.parametrize("low", [0, -1])
def test_a_gamma_law_at_the_end_of_its_noise(shape, low):
    density = hb.stationary_density(sde(f"{shape} - x", "x"), {"x": (low, low + 20, 100)})
    exact = np.diff(stats.gamma(shape).cdf(np.linspace(low, low + 20, 101)))
    assert abs(masses(density) - exact).sum() < 1e-5


@pytest.mark.parametrize(("noise", "low"), [("0.1*x", -0.5), ("2*x**2", 0)])
def test_extinction_leaves_all_the_mass_at_zero(noise, low):
    density = hb.stationary_density(sde("x*(1 - x)", noise), {"x": (low, 4, 100)})
    assert masses(density)[abs(density.centres["x"]) < 0.05].sum() == pytest.approx(1)


def test_a_rate_that_switches_within_a_cell():
    model = hb.HybridSystem({"x": [1, 1]}, {(0, 1): "20 if 0.503 < x < 0.553 else 0"})
    density = hb.solve_density(model, stats.norm(0, 0.1).pdf, 1, {"x": (-0.5, 1.5, 50)})
    assert density.p[0, 0].sum() * density.cell_volume == pytest.approx(math.exp(-1), abs=0.005)


@pytest.mark.parametrize(("tilt", "right"), [(0, 0.5), (1e-5, 1 / (1 + math.exp(-0.2))), (0.1, 1)])
def test_wells_beyond_the_range_of_floats_get_their_weights(tilt, right):
    density = hb.stationary_density(sde(f"x - x**3 + {tilt}", 1e-4), {"x": (-2, 2.1, 41)})
    assert masses(density)[20:].sum() == pytest.approx(right, abs=1e-3)


def test_an_escape_on_very_few_cells():
    # From the low well the wait is exponential, with a mean that the backward equation gives.
    model = GENE.with_params(eps=0.01)
    up, down = (1 / hb.mean_passage_time(model, *ends) for ends in [(0.034, 0.6), (0.676, 0.1)])
    high = masses(hb.solve_density(model, 0.034, 2000, {"x": (0, 1, 7)}))[2:].sum()
    assert high == pytest.approx(-up / (up + down) * math.expm1(-2000 * (up + down)), rel=0.01)


def test_a_slowly_changing_drift_keeps_its_accuracy():
    density = hb.solve_density(sde("sin(t) - x", 0.01), 0, 0.5, {"x": (-0.5, 0.7, 120)})
    mean = integrate.quad(lambda s: math.sin(s) * math.exp(s - 0.5), 0, 0.5)[0]
    assert masses(density) @ density.centres["x"] == pytest.approx(mean, abs=2e-5)
