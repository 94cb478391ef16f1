"""Noisy paths that die out, that run for long, or whose variance turns negative."""

import math

import numpy as np
import pytest
from sampling_checks import assert_fraction, assert_mean, assert_moments
from scipy import special

import hybridnb as hb

H = hb.HybridSystem
OSCILLATOR = H({"x": "v", "v": "-x - damping*v"}, diffusion={"v": "D"}, params={"damping": 0, "D": 1e-6})


def ends(model, x0, time, paths=2000, **options):
    return hb.simulate(model, x0, [time], paths=paths, seed=1, **options).x[:, 0].T


@pytest.mark.parametrize("dt", [None, 0.002])
def test_fellers_diffusion_dies_out_with_the_right_chance(dt):
    (x,) = ends(hb.CopyNumberSystem({"x": "2*x"}, {"x": "x"}, omega=1).expand(), 1, 8, dt=dt)
    assert x.min() == 0
    assert_fraction(x == 0, math.exp(-2 / 3 / -math.expm1(-8)))
    assert_mean(x, math.exp(8))


def test_an_extinct_logistic_population_stays_at_zero():
    model = hb.CopyNumberSystem({"x": "2*x*(1 - x)"}, {"x": "x"}, omega=20).expand()
    x = hb.simulate(model, 0.5, [25, 50], paths=300, seed=1)["x"]
    assert x.min() == 0
    assert (x[x[:, 0] == 0, 1] == 0).all()


def test_prey_multiply_freely_once_their_predator_is_extinct():
    """The predator's rate of growth then becomes 1e17, and must not set the step."""
    model = hb.CopyNumberSystem({"x": "x", "y": "x*y/2"}, {"x": "x*y", "y": "y/2"}, omega=10).expand()
    prey, predators = ends(model, [1, 0], 40, paths=2000)
    assert not predators.any()
    assert_mean(prey, np.exp(40))


@pytest.mark.parametrize("dt", [None, 0.002])
@pytest.mark.parametrize("noise", ["x + a*x**2", "x - a*x**2", "x*(1 + a*x)"])
def test_a_parameter_of_zero_may_send_a_boundary_to_infinity(noise, dt):
    model = H({"x": "0.2 - x"}, diffusion={"x": noise}, params={"a": 0})
    (x,) = ends(model, 1, 2, dt=dt)
    assert x.min() == 0
    assert_mean(x, 0.2 + 0.8 * math.exp(-2))


@pytest.mark.parametrize("a", [0, 1e-18, -1e-18, 1e-12])
@pytest.mark.parametrize("c", [0, 0.1])
@pytest.mark.parametrize("as_numbers", [False, True])
def test_a_tiny_quadratic_term_does_not_move_a_boundary(a, c, as_numbers):
    model = H({"x": "0.2 - x"}, diffusion={"x": "c + x + a*x**2"}, params={"a": a, "c": c})
    if as_numbers:
        model = H({"x": "0.2 - x"}, diffusion={"x": f"{c} + x + {a}*x**2"})
    (x,) = ends(model, 1, 2)
    assert x.min() == pytest.approx(-c, abs=1e-13)
    assert_mean(x, 0.2 + 0.8 * math.exp(-2))


@pytest.mark.parametrize("b", [-1, 0, 1])
def test_both_roots_of_a_quadratic_variance_hold(b):
    (x,) = ends(H({"x": 0}, diffusion={"x": "1 + b*x - x**2"}, params={"b": b}), 0, 2, paths=500)
    np.testing.assert_allclose([x.min(), x.max()], sorted(np.roots([-1, b, 1])), rtol=1e-14)
    assert_mean(x, 0)


@pytest.mark.parametrize(
    ("birth", "death"),
    [("leak + 2*x**2/(1 + x**2)", "x"), ("leak + 2*x**2", "x + x**3"), ("leak*y + x*y", "x")],
    ids=["autoactivation", "Schlögl", "a second species"],
)
def test_a_leak_of_zero_lets_a_species_die_out(birth, death):
    counts = hb.CopyNumberSystem({"x": birth, "y": 1}, {"x": death, "y": "y"}, params={"leak": 0}, omega=10)
    x, _ = ends(counts.expand(), [0.3, 1], 5, paths=300)
    assert x.min() == 0
    revived, _ = ends(counts.with_params(leak=0.5).expand(), [0, 1], 1, paths=300)
    assert np.median(revived) > 0


def test_a_basal_rate_of_zero_lets_a_silent_gene_lose_its_product():
    rates, params = {(0, 1): 3, (1, 0): 0}, {"k": 1, "basal": 0}
    gene = hb.CopyNumberSystem({"x": ["k", "basal"]}, {"x": "x"}, rates, params=params, omega=10).expand()
    paths = hb.simulate(gene, 0.5, [2], n0=1, paths=2000, seed=1)
    assert paths["x"].min() == 0
    assert_mean(paths["x"].ravel(), 0.5 * math.exp(-2))


def test_a_leak_of_zero_may_have_a_noise_of_its_own():
    model = H({"x": "leak - x"}, noise=[{"x": "sqrt(leak)"}, {"x": "-sqrt(x)"}], params={"leak": 0})
    (x,) = ends(model, 0.5, 1)
    assert x.min() == 0
    assert_fraction(x == 0, math.exp(-1 / math.expm1(1)))  # Feller's diffusion


@pytest.mark.parametrize("dt", [None, 0.01, 0.05])
@pytest.mark.parametrize(
    ("drift", "noise", "x0", "time", "mean"),
    [
        ({"x": "0.3 - t"}, "0.01*x**2", 0, 1, -0.2),
        ({"x": "cos(t)"}, "0.01*x**2", 0, 4, math.sin(4)),
        ({"x": "m", "m": 1}, "0.001*x", [0, 0], 0.5, 0.125),
        ({"x": "v", "v": "-x"}, "0.01*x**2", [0.1, 1], 4, 0.1 * math.cos(4) + math.sin(4)),
    ],
    ids=["ramp", "forcing", "cascade", "oscillator"],
)
def test_a_boundary_lets_go_once_the_drift_points_through_it(drift, noise, x0, time, mean, dt):
    x, *_ = ends(H(drift, diffusion={"x": noise}), x0, time, dt=dt)
    assert_mean(x, mean)


def test_an_allele_spreads_to_demes_that_start_without_it():
    demes = H(
        {"x": "y - x", "y": "x + z - 2*y", "z": "y - z"}, diffusion={k: f"{k}*(1 - {k})/4" for k in "xyz"}
    )
    _, _, last = ends(demes, [1, 0, 0], 2)
    assert_mean(last, 1 / 3 - math.exp(-2) / 2 + math.exp(-6) / 6)


@pytest.mark.parametrize("mutation", [0.2, 2])
def test_an_allele_that_starts_absent_settles_to_wrights_law(mutation):
    model = H({"x": "u*(1 - 2*x)"}, diffusion={"x": "x*(1 - x)"}, params={"u": mutation})
    (x,) = ends(model, 0, 30, paths=4000)
    assert_mean(x * (1 - x), mutation / (4 * mutation + 2))  # the law is Beta(u, u)


def test_a_boundary_may_be_a_parameter_and_hold_from_either_side():
    model = H({"x": "x*(x - K)/(1 + x**2)"}, noise=[{"x": "sqrt(abs(x*(K - x)))"}], params={"K": 0.3})
    (x,) = ends(model, np.repeat([[-0.01], [0.1], [0.31]], 100, axis=0), 1, paths=300)
    below, between, above = x.reshape(3, -1)
    assert (below.max(), between.min(), between.max(), above.min()) == (0, 0, 0.3, 0.3)


def test_a_boundary_holds_only_in_the_states_where_it_is_one():
    model = H({"x": ["x", "-1"]}, {(0, 1): 0.5, (1, 0): 0}, diffusion={"x": ["x", 0.1]})
    paths = hb.simulate(model, 0.1, [2], paths=500, seed=1)
    assert paths["x"][paths.n == 0].min() == 0
    assert paths["x"][paths.n == 1].min() < -0.5


def test_an_epidemic_that_has_ended_stays_so():
    noise = [{"S": "-sqrt(b*S*I)", "I": "sqrt(b*S*I)"}, {"I": "sqrt(I)"}]
    _, infected = ends(
        H({"S": "-b*S*I", "I": "b*S*I - I"}, noise=noise, params={"b": 0.02}), [99, 1], 30, 200
    )
    assert (infected == 0).all()


def test_square_root_noise_stays_positive_and_keeps_its_moments():
    (x,) = ends(H({"x": "0.3 - x"}, diffusion={"x": "x"}), 0, 10)
    assert x.min() >= 0
    assert_moments(x, 0.3, 0.3)


def test_geometric_brownian_motion_is_right_over_forty_decades():
    (x,) = ends(H({"x": 0}, diffusion={"x": "x**2/2"}), 1, 200, dt=0.04, paths=4000)
    assert_moments(np.log(x), -100, 200)


def test_an_oscillation_keeps_its_phase_over_a_long_run():
    assert_mean(ends(OSCILLATOR, [1, 0], 1000, paths=200)[0], math.cos(1000))


def test_errors_of_a_given_step_that_add_up_warn():
    with pytest.warns(hb.AccuracyWarning, match="add up"):
        ends(OSCILLATOR, [1, 0], 1000, paths=8, dt=0.02)
    ends(OSCILLATOR, [1, 0], 1000, paths=8, dt=0.005)


def test_errors_that_are_forgotten_do_not_warn():
    assert_moments(ends(OSCILLATOR.with_params(damping=0.1, D=0.1), [1, 0], 1000, 500, dt=0.1)[0], 0, 1)
    forced = H({"x": "v", "v": "-x - v/2 + cos(t)"}, diffusion={"v": 1e-8})
    np.testing.assert_allclose(ends(forced, [1, 0], 1000, paths=8, dt=0.05)[0], 2 * math.sin(1000), atol=0.01)


def test_noise_that_is_cut_off_often_warns():
    cycle = H({"x": ["1 - x", "-x", "-x"]}, {(0, 1): 10, (1, 2): 1, (2, 0): 1})
    with pytest.warns(hb.AccuracyWarning, match="cut off"):
        ends(hb.langevin(cycle), 0, 5, paths=200, dt=0.005)


def test_a_cascade_of_square_root_noises_starts_from_zero():
    drift, diffusion = {"a": "1", "b": "a", "c": "b"}, {"a": "a/10", "b": "(a + b)/10", "c": "(b + c)/10"}
    assert_mean(ends(H(drift, diffusion=diffusion), [0, 0, 0], 2, paths=200).T, [2, 2, 4 / 3])


def test_the_langevin_model_of_four_channels_runs_and_says_what_is_wrong():
    channels = hb.models.ion_channels(N=4)
    with pytest.warns(hb.AccuracyWarning, match="cut off"):
        (v, *_) = ends(hb.langevin(channels), 0.2, 1, paths=32)
    assert_mean(v, ends(channels, 0.2, 1, paths=20_000).mean())


def test_a_conserved_sum_stays_so_when_one_part_dies_out():
    noise = [{"S": "-sqrt(S*I/10)", "I": "sqrt(S*I/10)"}, {"S": "sqrt(I)", "I": "-sqrt(I)"}]
    susceptible, infected = ends(
        H({"S": "I - S*I/10", "I": "S*I/10 - I"}, noise=noise), [4, 1], 5, 200, dt=0.002
    )
    assert (infected == 0).any()
    np.testing.assert_allclose(susceptible + infected, 5, rtol=1e-10)


@pytest.mark.parametrize(
    ("formula", "x0", "low", "high"),
    [("sin(x)", 2, 0, math.pi), ("1 - x**4", 0, -1, 1), ("log(x)*(2 - x)", 1.5, 1, 2)],
)
def test_a_boundary_need_not_be_the_zero_of_a_quadratic(formula, x0, low, high):
    (x,) = ends(H({"x": 0}, diffusion={"x": formula}), x0, 3, paths=500)
    assert (x.min(), x.max()) == (low, high)
    assert_mean(x, x0)


def test_three_alleles_stay_in_their_triangle():
    noise = [
        {"x": "sqrt(x*y)", "y": "-sqrt(x*y)"},
        {"x": "sqrt(x*(1 - x - y))"},
        {"y": "sqrt(y*(1 - x - y))"},
    ]
    x, y = ends(H({"x": 0, "y": 0}, noise=noise), [0.2, 0.3], 1)
    assert (x.min(), y.min()) == (0, 0)
    assert (x + y).max() == pytest.approx(1, abs=1e-15)
    assert_mean(x * y, 0.2 * 0.3 / math.e)  # heterozygosity decays at rate 1


def test_an_epidemic_keeps_its_population_after_it_ends():
    noise = [{"S": "-sqrt(S*I/10)", "I": "sqrt(S*I/10)"}, {"R": "sqrt(I)", "I": "-sqrt(I)"}]
    groups = ends(H({"S": "-S*I/10", "I": "S*I/10 - I", "R": "I"}, noise=noise), [9, 1, 0], 0.5, 200)
    assert (groups[1] == 0).any()
    np.testing.assert_allclose(groups.sum(axis=0), 10, rtol=1e-10)


def test_the_radius_of_a_planar_brownian_motion_stays_positive():
    (r,) = ends(H({"r": "0.5/r"}, diffusion={"r": 0.5}), 0.01, 2)
    assert r.min() > 0
    assert_mean(r, math.sqrt(math.pi))  # Rayleigh's law


def test_a_dumbbell_is_never_stretched_past_its_length():
    (x,) = ends(H({"x": "-2*x/(1 - x**2)"}, diffusion={"x": 1}), 0, 2)
    assert np.abs(x).max() < 1
    assert_mean(x**2, 1 / 5)  # the density is ¾(1 − x²)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_kubos_oscillator_keeps_its_radius_and_loses_its_phase(dt):
    kubo = H({"x": "-y - x/2", "y": "x - y/2"}, noise=[{"x": "-y", "y": "x"}])
    x, y = hb.simulate(kubo, [1, 0], [2, 20], paths=1000, seed=1, dt=dt).x.T
    np.testing.assert_allclose(x**2 + y**2, 1, atol=0.005)
    assert_mean(x[0], math.cos(2) / math.e)


def test_errors_that_add_up_in_exponential_growth_warn():
    growth = H({"x": "x"}, diffusion={"x": 1e-8})
    with pytest.warns(hb.AccuracyWarning, match="add up"):
        ends(growth, 1, 20, paths=8, dt=0.2)
    np.testing.assert_allclose(ends(growth, 1, 20, paths=8, dt=0.05), math.exp(20), rtol=0.01)


def test_an_epidemic_never_outgrows_its_population():
    noise = [{"I": "sqrt(I*(10 - I - R)/3)"}, {"I": "-sqrt(I)", "R": "sqrt(I)"}]
    groups = ends(H({"I": "I*(10 - I - R)/3 - I", "R": "I"}, noise=noise), [3, 0], 10, 500)
    assert groups.sum(axis=0).max() == pytest.approx(10, abs=1e-12)


@pytest.mark.parametrize(("drift", "diffusion"), [("tan(t)", 0), ("1/(1 - t)", 0), ("1/(1.3 - t)", 0.01)])
def test_a_pole_in_time_is_an_error(drift, diffusion):
    with pytest.raises(ValueError, match="blows up"):
        ends(H({"x": drift}, diffusion={"x": diffusion}), 0, 3, paths=1)


def test_a_removable_point_in_time_is_not():
    (x,) = ends(H({"x": "sin(t - 1)/(t - 1)"}), 0, 2, paths=1)
    assert x == pytest.approx(2 * special.sici(1)[0], rel=1e-8)
