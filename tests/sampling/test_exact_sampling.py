"""Paths without noise, against laws that are known in closed form."""

import re

import numpy as np
import pytest
from sampling_checks import assert_fraction, assert_law, assert_mean, assert_moments
from scipy import integrate, linalg, special, stats

import hybridnb as hb

PATHS = 100_000
TIMES = np.linspace(0, 10, 101)
GENE = {"x": ["1 - x", "-x"]}


def one_jump(drift, rate, **more):
    return hb.HybridSystem({"x": drift}, {(0, 1): rate}, **more)


def time_in(error):
    return float(re.search(r"t = ([-+.e\d]+)", str(error.value))[1])


@pytest.mark.parametrize(
    ("model", "x0", "mean", "variance"),
    [
        (hb.HybridSystem(GENE, {(0, 1): 3, (1, 0): 2}, eps=0.1), 0.5, 0.400005, 0.00470588),
        (hb.HybridSystem(GENE, {(0, 1): 1, (1, 0): "0.03 + 4.5*x**2"}, eps=0.1), 0.5, 0.408104, 0.0929883),
        (
            hb.HybridSystem(
                {"v": "n/N*2*(1 - v) - v"},
                {+1: "(N - n)*exp(4*(v - 0.5))", -1: "n"},
                states="N + 1",
                params={"N": 20},
                eps=0.1,
            ),
            0.2,
            0.496407,
            0.00060568,
        ),
        (
            hb.CopyNumberSystem({"x": [1, 0]}, {"x": "x"}, {(0, 1): 3, (1, 0): 2}, omega=100, eps=0.1),
            0.5,
            0.400005,
            0.00870593,
        ),
    ],
    ids=["telegraph", "feedback", "channels", "master equation"],
)
def test_moments_match_the_backward_equation(model, x0, mean, variance):
    assert_moments(hb.simulate(model, x0, [10], paths=40_000, seed=1).x[:, 0, 0], mean, variance)


@pytest.mark.parametrize(
    ("drift", "x0", "rate", "times", "hazard"),
    [
        (0, 0, "t", [0.5, 1, 2], lambda t: t**2 / 2),
        (1, 0, "3*x**2", [0.5, 1, 1.5], lambda t: t**3),
        ("-10*x", 1, "x", [0.1, 1e9], lambda t: -np.expm1(-10 * t) / 10),
        (0, 0, 10, np.arange(1, 20) * 0.002, lambda t: 10 * t),
        (0, 0, "sqrt(1 - t)", [1], lambda t: 2 / 3),
        (1, 0, "sqrt(1 - x)", [1 - 1e-12], lambda t: 2 / 3),
        (1, 0, "5 if x > 1 else 0", [1, 1.1, 1.5], lambda t: 5 * (t - 1)),
        (0, 0, "100 if 5 < t < 5.01 else 0", [10], lambda t: 1),
        (1, 0, "1e6 if 5 < x < 5.000001 else 0", [1000], lambda t: 1),
        ("1/(1 + x*x)", 0, "1e4 if 1 < x < 1.0001 else 0", [1000], lambda t: 2.0001),
        (0, 0, "1000*exp(-1e6*(t - 5)**2)", [10], lambda t: np.sqrt(np.pi)),
        ("-3*x**2", 1, "x", [0.1, 1, 100], lambda t: np.log1p(3 * t) / 3),
        (0, 0, "1 + sin(50*t)", [0.03, 1], lambda t: t + (1 - np.cos(50 * t)) / 50),
        (0, 0, "1 if t % 1 < 0.01 else 0", [50], lambda t: 0.5),
        (0, 0, "0.5/sqrt(t)", [0.01, 1], np.sqrt),
        (1, 0, "1/(2 - x)", [1, 1.99], lambda t: np.log(2 / (2 - t))),
        (1, 0, "x**2 - 2*x + 1", [2], lambda t: 2 / 3),
        ("-x", 1, "1/(1 + (1/x)**2)", [1000], lambda t: np.log(2) / 2),
        ("x", 1, "1e-3*x", [3, 7], lambda t: 1e-3 * np.expm1(t)),
    ],
)
def test_survival_is_the_exponential_of_the_hazard(drift, x0, rate, times, hazard):
    paths = hb.simulate(one_jump(drift, rate), x0, times, paths=PATHS // 5, seed=2)
    assert_fraction(paths.n == 0, np.exp(-hazard(paths.t)))


def test_a_coin_would_fail_where_exact_switching_passes():
    # A coin with probability rate·dt gives 0.98000, which is 6 standard errors away.
    paths = hb.simulate(one_jump(0, 10), 0, [0.002], paths=20_000_000, seed=3)
    assert_fraction(paths.n == 0, np.exp(-0.02))


@pytest.mark.parametrize("rate", ["1e30 if t > 5 else 0", "1e30 if x > 0 else 0"])
def test_a_huge_rate_behind_a_threshold_fires_at_the_threshold(rate):
    times = hb.passage_times(one_jump(1, rate), -5, "n == 1", t_max=10, paths=10, seed=1).times
    np.testing.assert_allclose(times, 5, rtol=1e-9)


@pytest.mark.parametrize("singular", [0, -40])
def test_a_rate_with_a_removable_singularity_is_crossed(singular):
    model = one_jump(10, f"0.1*(x - {singular})/(1 - exp(-(x - {singular})/10))")
    starts = singular - np.linspace(5, 6, 20_000)
    hazard = np.vectorize(lambda a: integrate.quad(lambda v: 0.1 / special.exprel(-v / 10), a, a + 10)[0])
    survival = np.exp(-hazard(np.linspace(-6, -5, 101))).mean()
    assert_fraction(hb.simulate(model, starts, [1], paths=len(starts), seed=4).n == 0, survival)


@pytest.mark.parametrize("rate", [0.0, -0.0])
def test_the_flow_goes_on_when_no_jump_can_happen(rate):
    for formula in ("k", "k*x"):
        paths = hb.simulate(one_jump("-x", formula, params={"k": rate}), 1, TIMES, paths=8)
        np.testing.assert_allclose(paths["x"], np.tile(np.exp(-TIMES), (8, 1)), rtol=1e-13)
        assert not paths.n.any()


@pytest.mark.parametrize("gamma", [0, 1e-300, 1e-12, 1e-3, -0.5, 50])
def test_affine_flows_hold_their_digits_for_any_slope(gamma):
    model = hb.HybridSystem({"x": "2 - gamma*x"}, params={"gamma": 1}).with_params(gamma=gamma)
    exact = np.exp(-gamma * TIMES) + 2 * TIMES * special.exprel(-gamma * TIMES)
    np.testing.assert_allclose(hb.simulate(model, 1, TIMES)["x"][0], exact, rtol=1e-13)


@pytest.mark.parametrize(
    ("drift", "x0", "end", "solution"),
    [
        ("-3*x**2", 1, 1e6, lambda t: 1 / (1 + 3 * t)),
        ("x*(1 - x)", 1e-9, 40, lambda t: 1 / (1 + (1e9 - 1) * np.exp(-t))),
        ("-x*(1 + x)", 1, 200, lambda t: 1 / (2 * np.exp(t) - 1)),
        ("-1e9*x**2", 1e-9, 10, lambda t: 1e-9 / (1 + t)),
        ("x*cos(t)", 1, 100, lambda t: np.exp(np.sin(t))),
        ("7*t**6", 0, 2, lambda t: t**7),
        ("100 if 5.2 < t < 5.21 else 0", 1, 10, lambda t: 1 + (t > 5.2)),
        ("1000*exp(-1e6*(t - 5.2)**2)", 1, 10, lambda t: 1 + np.sqrt(np.pi) * (t > 5.2)),
        ("1000*max(0, 1 - 1000*abs(t - 5.2))", 1, 10, lambda t: 1 + (t > 5.2)),
        ("1e-3 if 2 < x < 2.001 else 1", 1, 10, lambda t: 1 + t - 0.999 * (t > 2)),
        ("1 if x < 0 else 3", -1, 10, lambda t: np.where(t < 1, t - 1, 3 * (t - 1))),
        ("1 + floor(t)", 1, 4, lambda t: 1 + t * (t + 1) / 2),
    ],
)
def test_integrated_flows_are_accurate_to_a_millionth(drift, x0, end, solution):
    times = np.linspace(0, end, 5)
    np.testing.assert_allclose(
        hb.simulate(hb.HybridSystem({"x": drift}), x0, times).x[0, :, 0], solution(times), rtol=1e-6
    )


def test_a_small_variable_keeps_its_digits_beside_a_large_one():
    dips = hb.HybridSystem({"x": "x*(t - 20)", "y": 0})  # x falls to 1e-87, and comes back
    assert hb.simulate(dips, [1, 1], [40])["x"] == pytest.approx(1, rel=1e-6)
    unlike = hb.HybridSystem({"x": "1e-12*(1 - (1e12*x)**2)", "y": "-1e-3*y"})
    assert 1e12 * hb.simulate(unlike, [0, 6e23], [2])["x"] == pytest.approx(np.tanh(2), rel=1e-6)


def test_a_flow_far_from_zero_is_judged_by_the_ground_that_it_covers():
    assert hb.simulate(hb.HybridSystem({"x": "-(x - 1e9)**3"}), 1e9 + 1, [4]).x - 1e9 == pytest.approx(
        1 / 3, abs=1e-5
    )


@pytest.mark.parametrize("pull", ["max(y - x, 0)", "abs(y - x)", "y - min(x, y)"])
def test_a_path_may_run_along_a_kink(pull):
    model = hb.HybridSystem({"x": f"1 + {pull}", "y": 1})
    assert hb.simulate(model, [0, 1], [40])["x"] == pytest.approx(41, rel=1e-6)


def test_a_cascade_that_starts_from_zero():
    cascade = hb.HybridSystem({f"x{k}": f"x{k - 1} - x{k}" if k else "1 - x0" for k in range(12)})
    end = hb.simulate(cascade, np.zeros(12), [1]).x[0, 0]
    np.testing.assert_allclose(end, special.gammainc(np.arange(1, 13), 1), rtol=1e-6)


def test_an_oscillator_keeps_its_phase_for_a_hundred_periods():
    times = np.linspace(0, 200 * np.pi, 8)
    paths = hb.simulate(hb.HybridSystem({"x": "y", "y": "-x"}), [1, 0], times)
    np.testing.assert_allclose(paths.x[0], np.column_stack([np.cos(times), -np.sin(times)]), atol=1e-6)


@pytest.mark.parametrize(("force", "period"), [("-sign(x)", 4 * np.sqrt(2)), ("-x - max(x, 0)", None)])
def test_many_crossings_of_a_step_or_kink_are_not_mistaken_for_sliding(force, period):
    period = period or np.pi * (1 + np.sqrt(0.5))
    end = hb.simulate(hb.HybridSystem({"x": "y", "y": force}), [1, 0], [6000 * period]).x[0, 0]
    assert end[0] == pytest.approx(1, abs=1e-3)


def test_coupled_flows_match_their_moment_equations():
    model = hb.HybridSystem({"m": ["2 - m", "-m"], "p": "3*m - p/2"}, {(0, 1): 1, (1, 0): 2})
    # The means of (state 0, state 1, m, p) obey a linear system.
    system = np.array([[-1, 2, 0, 0], [1, -2, 0, 0], [2, 0, -1, 0], [0, 0, 3, -0.5]])
    assert_mean(hb.simulate(model, [0, 0], [3], paths=20_000, seed=5).x[:, 0], linalg.expm(3 * system)[2:, 0])


@pytest.mark.parametrize(("speed", "size"), [(1e6, 1e-9), (1e-3, 1e9)])
@pytest.mark.parametrize("loss", ["x", "x**2/s"])
def test_units_do_not_change_the_paths(speed, size, loss):
    model = hb.HybridSystem(
        {"x": [f"k*(s - {loss})", f"-k*{loss}"]},
        {(0, 1): "5*k", (1, 0): "20*k*(x/s)**2"},
        params={"k": 1, "s": 1},
    )
    plain = hb.simulate(model, 0.5, [2], paths=20_000, seed=6)["x"]
    scaled = hb.simulate(model.with_params(k=speed, s=size), size / 2, [2 / speed], paths=20_000, seed=7)["x"]
    assert_mean(plain - scaled / size, 0)


def test_a_very_fast_rate_beside_a_very_slow_one():
    model = hb.HybridSystem({"x": [0, 1e6]}, {(0, 1): 1e-3, (1, 0): 1e6})
    assert_moments(hb.simulate(model, 0, [1e4], paths=PATHS, seed=8)["x"], 10, 20)  # compound Poisson


@pytest.mark.parametrize("states", [3, 6, 40])
def test_a_chain_given_by_pairs_follows_its_generator(states):
    random = np.random.default_rng(states)
    pairs = {(i, (i + step) % states) for i in range(states) for step in (1, 2, -1)}
    rates = {pair: random.uniform(0.5, 2) for pair in sorted(pairs)}
    generator = np.zeros((states, states))
    for (source, arrival), rate in rates.items():
        generator[[arrival, source], source] += rate, -rate
    # Every other rate is also multiplied by x = t, so the generators at different times do not commute.
    timed = np.arange(states) % 2 == 1
    formulas = {pair: f"{rate}*x" if timed[pair[0]] else rate for pair, rate in rates.items()}
    n0 = random.dirichlet(np.ones(states))
    law = integrate.solve_ivp(lambda t, p: generator @ (p * np.where(timed, t, 1)), (0, 1), n0, rtol=1e-8)
    paths = hb.simulate(hb.HybridSystem({"x": [1] * states}, formulas), 0, [1], n0=n0, paths=PATHS, seed=9)
    assert_fraction(paths.n == np.arange(states), law.y[:, -1])


def test_steps_that_would_leave_the_chain_are_dropped():
    model = hb.HybridSystem({"x": 0}, {+2: 1, -1: 2}, states=4)
    generator = np.array([[-1, 2, 0, 0], [0, -3, 2, 0], [1, 0, -2, 2], [0, 1, 0, -2]])
    paths = hb.simulate(model, 0, [2], paths=PATHS, seed=10)
    assert_fraction(paths.n == np.arange(4), linalg.expm(2 * generator)[:, 0])


def test_the_stationary_gene_follows_its_beta_law():
    model = hb.HybridSystem(GENE, {(0, 1): 0.7, (1, 0): 0.4})
    assert_law(hb.simulate(model, 0.5, [30], paths=PATHS, seed=11)["x"][:, 0], stats.beta(0.4, 0.7).cdf)


@pytest.mark.parametrize(
    ("birth", "death", "x0", "mean", "deviation"),
    [("0.1*x", "0.11*x", 100, 60.65307, 22.38677), (1, "0.1*x", 0, 9.93262, 3.151606)],
)
def test_cases_from_the_sbml_stochastic_suite(birth, death, x0, mean, deviation):
    model = hb.CopyNumberSystem({"x": birth}, {"x": death}, omega=1)
    assert_moments(hb.simulate(model, x0, [50], paths=20_000, seed=12)["x"], mean, deviation**2)


def test_copy_numbers_with_a_rate_in_time_and_two_species():
    model = hb.CopyNumberSystem({"a": "2*t", "b": "a"}, {"a": 0, "b": 0}, omega=5)
    counts = 5 * hb.simulate(model, [0, 0], [1], paths=PATHS, seed=13).x[:, 0]
    assert_moments(counts[:, 0], 5, 5)
    assert_mean(counts[:, 1], 5 / 3)


def test_copy_numbers_start_at_the_nearest_count_and_stay_above_zero():
    paths = hb.simulate(hb.CopyNumberSystem({"x": 0}, {"x": 1}, omega=10), 0.26, [0, 100], paths=8)
    assert (paths["x"] == [0.3, 0]).all()


@pytest.mark.slow
def test_one_very_long_path_does_not_freeze():
    model = hb.CopyNumberSystem({"x": "x + 50"}, {"x": "2*x"}, omega=1)
    x = hb.simulate(model, 5, np.linspace(0, 2e6, 20_001), seed=14)["x"][0]
    assert_moments(x[1:], 50, 100)  # 100 apart, the samples are independent


def test_waits_below_the_spacing_of_floats_still_make_their_jumps():
    model = hb.HybridSystem({"x": [0, 1e20]}, {(0, 1): 1e-6, (1, 0): 1e20})
    assert_moments(hb.simulate(model, 0, [1e7], paths=PATHS, seed=15)["x"], 10, 20)


@pytest.mark.parametrize("drift", ["1 - 2*n", "(1 - 2*n)*(1 + 1e-12*sqrt(x))"], ids=["affine", "integrated"])
def test_a_path_waits_at_a_wall_until_its_drift_turns(drift):
    model = hb.HybridSystem({"x": drift}, {(0, 1): 1, (1, 0): 1}, bounds={"x": (0, 1)})
    x = hb.simulate(model, 0.5, [15], paths=4000, seed=16)["x"]
    assert_fraction(np.hstack([x == 0, x == 1, (x > 0) & (x < 0.5)]), [0.25, 0.25, 0.25])


def test_a_wall_lets_go_when_a_drift_in_time_turns():
    model = hb.HybridSystem({"x": "t - 2"}, bounds={"x": (0, None)})
    np.testing.assert_allclose(hb.simulate(model, 0.5, [1, 2, 4])["x"][0], [0, 0, 2], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("drift", "when"), [("y**2", 1), ("exp(y - 1)", 1), ("-1/(2*y)", 1), ("-sqrt(y) - 1", 0.6137)]
)
def test_a_flow_that_blows_up_names_the_variable_and_the_time(drift, when):
    with pytest.raises(ValueError, match="variable y blows up") as error:
        hb.simulate(hb.HybridSystem({"x": 1, "y": drift}), [0, 1], [2])
    assert time_in(error) == pytest.approx(when, abs=1e-4)


def test_an_overflow_is_an_error():
    with pytest.raises(ValueError, match="variable x blows up"):
        hb.simulate(hb.HybridSystem({"x": "x"}), 1, [1000])


@pytest.mark.parametrize(
    ("rate", "when"),
    [("1e-3*(1 - t)", 1), ("1e-3*(1 - x)", 1), ("-1 if 1 < t < 1.001 else 0", 1), ("k", 0), ("k*(x + 1)", 0)],
)
def test_a_negative_rate_names_the_transition_and_the_time(rate, when):
    model = hb.HybridSystem({"x": 1}, {(0, 1): 0, (1, 0): rate}, params={"k": 1})
    with pytest.raises(ValueError, match="rate 1→0 is negative") as error:
        hb.simulate(model.with_params(k=-1), 0, [2], n0=1, seed=1)
    assert time_in(error) == pytest.approx(when, abs=0.02)


def test_an_undefined_rate_and_a_negative_birth_are_named():
    with pytest.raises(ValueError, match=r"rate 0→1 is undefined \(NaN\) at t = 1,"):
        hb.simulate(one_jump(0, "1e-3*sqrt(1 - t)"), 0, [2], seed=1)
    with pytest.raises(ValueError, match="birth rate of m is negative at .* m = 3"):
        hb.simulate(hb.CopyNumberSystem({"m": "2.5 - m"}, {"m": 0}, omega=1), 0, [100], seed=1)


def test_a_rate_that_is_zero_but_for_rounding_is_no_error():
    model = hb.HybridSystem({"x": "0.3 - 0.1*x"}, {+1: "0.3 - 0.1*x", -1: "0.3 - 0.1*3*n"}, states=2)
    assert hb.simulate(model, 0, [1000], paths=8, seed=1)["x"] == pytest.approx(3)


@pytest.mark.parametrize(("edge", "x0"), [(0, 1), (0, 0), (0.5, 1), (0.5, 0.5)])
def test_a_sliding_drift_is_an_error_and_not_a_hang(edge, x0):
    with pytest.raises(ValueError, match="slides along a discontinuity"):
        hb.simulate(hb.HybridSystem({"x": f"-1 if x > {edge} else 1"}), x0, [2])


def test_an_explosion_of_births_is_an_error_and_not_a_hang():
    with pytest.raises(ValueError, match="standstill"):
        hb.simulate(hb.CopyNumberSystem({"x": "x**3"}, {"x": 0}, omega=1), 1, [100], seed=1)


def test_a_tank_runs_dry_and_fills_again():
    """By Torricelli's law a full tank is empty at t = 2."""
    leaking = hb.HybridSystem({"x": "-sqrt(x)"})
    assert hb.simulate(leaking, 1, [1, 3])["x"].tolist() == [[pytest.approx(0.25), 0]]

    tank = hb.HybridSystem({"x": ["1 - sqrt(x)", "-sqrt(x)"]}, {(0, 1): 1, (1, 0): 0.3})
    x = hb.simulate(tank, 1, [40], paths=4000, seed=1)["x"]
    rest = hb.stationary_density(tank, {"x": (0, 1, 100)})
    assert x.min() == 0
    assert_fraction(x < 0.01, rest.marginal()[0] * rest.cell_volume)


@pytest.mark.parametrize(
    ("drift", "x0", "time"),
    [
        ({"x": "-sqrt(x)"}, 1, 2),
        ({"x": "-1/x"}, 1, 0.5),
        ({"x": "v", "v": "-1/x**2"}, [1, 0], np.pi / 8**0.5),
    ],
)
def test_a_flow_may_reach_its_target_where_its_formula_ends(drift, x0, time):
    passage = hb.passage_times(hb.HybridSystem(drift), x0, "x <= 0", t_max=10, paths=1)
    assert passage.times == pytest.approx(time, rel=1e-6)


@pytest.mark.parametrize("drift", ["-1 - sqrt(x)", "-1/x"])
def test_a_flow_that_is_driven_past_the_end_of_its_formula_is_an_error(drift):
    with pytest.raises(ValueError, match="undefined"):
        hb.simulate(hb.HybridSystem({"x": drift}), 1, [10])
