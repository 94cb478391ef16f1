"""The backward equation, against closed forms, quadrature and collocation."""

import math

import numpy as np
import pytest
import sympy as sp
from numpy.polynomial import chebyshev
from scipy.integrate import quad
from scipy.linalg import block_diag
from scipy.special import exprel

import hybridnb as hb
from hybridnb import HybridSystem, models

TWO_STATES, MORE_STATES = 1e-3, 1e-2  # the promised accuracies
LOW = 0.03400694


def two_state_time(forward, back, leave, enter, rear, x0, target):
    """The time from the state with the drift `forward`, which points at the target and is left at `leave`.

    The gap between the two states' times obeys a linear equation of first order, solved by quadrature.
    """
    approach = np.linspace(0, 1, 50_001)
    x = np.append(rear + (x0 - rear) * approach[10:-1] ** 3, target + (x0 - target) * approach[::-1] ** 2)
    h = np.diff(x)
    middle = x[:-1] + h / 2
    growth = h * (enter(middle) / back(middle) + leave(middle) / forward(middle))
    source = h * (1 / forward(middle) - 1 / back(middle)) * exprel(-np.abs(growth))
    so_far = np.append(0, np.cumsum(growth))
    terms = np.append(-math.log(enter(x[0])), np.log(source) - np.minimum(so_far[:-1], so_far[1:]))
    gap = np.exp(so_far + np.logaddexp.accumulate(terms))
    return np.trapezoid(((1 + leave(x) * gap) / forward(x))[-len(approach) :], x[-len(approach) :])


def diffusion_time(drift, noise, rear, x0, target):
    """The classical double integral, with reflection at `rear`."""
    x, h = np.linspace(rear, target, 200_001, retstep=True)
    middle = x[:-1] + h / 2
    rise = drift(middle) / noise(middle) * h
    log_weight = np.cumsum(rise)
    behind = np.logaddexp.accumulate(log_weight - rise / 2 + np.log(abs(h) / noise(middle)))
    slope = np.append(0, np.exp(behind - log_weight))
    so_far = np.append(0, np.cumsum(slope[1:] + slope[:-1]) * abs(h) / 2)
    return so_far[-1] - np.interp((x0 - rear) / h, np.arange(len(x)), so_far)


def collocation_time(drift, noise, generator, rear, x0, target, nodes):
    """Times from each state for an upward passage, by Chebyshev collocation. Good while they are moderate."""
    unit = chebyshev.chebpts2(nodes)
    x = rear + (target - rear) * (1 + unit) / 2
    fit = np.linalg.inv(chebyshev.chebvander(unit, nodes - 1))
    slope = chebyshev.chebvander(unit, nodes - 2) @ chebyshev.chebder(fit) * 2 / (target - rear)
    velocity, states = np.array([drift(point) for point in x]), len(noise)
    first = np.kron(slope, np.eye(states))
    matrix = velocity.reshape(-1, 1) * first + np.kron(slope @ slope, np.diag(noise))
    matrix += block_diag(*(generator(point).T for point in x))
    source = -np.ones(len(matrix))
    reflecting = np.flatnonzero(noise)
    absorbing = len(matrix) - states + np.flatnonzero((noise > 0) | (velocity[-1] > 0))
    matrix[reflecting], matrix[absorbing] = first[reflecting], np.eye(len(matrix))[absorbing]
    source[reflecting] = source[absorbing] = 0
    times = np.linalg.solve(matrix, source).reshape(nodes, states)
    return chebyshev.chebval(2 * (x0 - rear) / (target - rear) - 1, fit @ times)


@pytest.mark.parametrize(
    ("eps", "time"),
    [
        (0.1, 78.0133),
        (0.02, 775.047),
        (0.01, 12398.2),
        (0.005, 3.55022e6),
        (0.002, 9.19393e13),
        (0.001, 2.14433e26),
    ],
)
def test_the_feedback_gene_has_its_known_times(eps, time):
    assert hb.mean_passage_time(models.feedback_gene(eps=eps), LOW, 0.6) == pytest.approx(time, rel=1e-5)


@pytest.mark.parametrize("eps", [10, 0.1, 0.001, 0.0002])
def test_the_feedback_gene_switches_off(eps):
    on, off = (lambda x: (0.03 + 4.5 * x**2) / eps), (lambda x: 1 / eps)
    expected = two_state_time(lambda x: -x, lambda x: 1 - x, on, off, 1, 0.676, 0.1)
    found = hb.mean_passage_time(models.feedback_gene(eps=eps), 0.676, 0.1, n0=1)
    assert found == pytest.approx(expected, rel=TWO_STATES)


FAMILY = HybridSystem(
    {"x": ["(1 - x)*exp(a*x)", "-x*(1 + b*x**2)"]},
    {(0, 1): "c*exp(d*sin(k*x))", (1, 0): "e + f*x**4/(0.1 + x**4)"},
    params=dict.fromkeys("abcdefk", 1),
)


@pytest.mark.parametrize("seed", range(16))
def test_random_two_state_models_up_and_down(seed):
    rng = np.random.default_rng(seed)
    a, b, d, k = rng.uniform([-2, 0, -1, 0], [2, 5, 1, 30])
    c, e, f, eps = 10 ** rng.uniform([-1, -2, -1, -2.3], [0.5, 0, 1, 1])
    low, high = np.sort(rng.uniform(0.01, 0.99, 2))
    model = FAMILY.with_params(a=a, b=b, c=c, d=d, e=e, f=f, k=k, eps=eps)
    up, down = (lambda x: (1 - x) * np.exp(a * x)), (lambda x: -x * (1 + b * x**2))
    off, on = (lambda x: c * np.exp(d * np.sin(k * x)) / eps), (lambda x: (e + f * x**4 / (0.1 + x**4)) / eps)
    expected = two_state_time(up, down, off, on, 0, low, high)
    assert hb.mean_passage_time(model, low, high) == pytest.approx(expected, rel=TWO_STATES)
    expected = two_state_time(down, up, on, off, 1, high, low)
    assert hb.mean_passage_time(model, high, low, n0=1) == pytest.approx(expected, rel=TWO_STATES)


@pytest.mark.parametrize("eps", [1, 0.01])
def test_a_noiseless_path_waits_at_a_wall(eps):
    model = HybridSystem({"x": [1, -2]}, {(0, 1): "1 + x", (1, 0): 1}, bounds={"x": (0, None)}, eps=eps)
    expected = two_state_time(
        lambda x: 1, lambda x: -2, lambda x: (1 + x) / eps, lambda x: 1 / eps, 0, 0.1, 1
    )
    assert hb.mean_passage_time(model, 0.1, 1) == pytest.approx(expected, rel=TWO_STATES)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_length_does_not_matter(unit):
    model = models.feedback_gene(kappa=unit, a1=4.5 / unit**2, eps=0.01)
    assert hb.mean_passage_time(model, LOW * unit, 0.6 * unit) == pytest.approx(12398.2, rel=1e-5)


def sde(drift, noise=1, **options):
    return HybridSystem({"x": drift}, diffusion={"x": noise}, **options)


CLOSED_FORMS = {
    "a flow": (HybridSystem({"x": "1 - x"}), 0, 0.5, math.log(2)),
    "a flow, to near its fixed point": (HybridSystem({"x": "1 - x"}), 0, 1 - 1e-9, 9 * math.log(10)),
    "a flow that arrives at its fixed point": (HybridSystem({"x": "-sqrt(x)"}), 1, 0, 2),
    "a flow over 18 decades": (HybridSystem({"x": "x"}), 1e-9, 1e9, 18 * math.log(10)),
    "already there": (models.gene(), 0.5, 0.5, 0),
    "two exits": (sde(0), 0.3, "abs(x) > 1", 0.455),
    "a drift that vanishes only at x0": (sde("-sign(x)"), 0, 1, 2 * math.e - 3),
    "a pair of levels": (sde(0.5, 0.5), 0, (-1, 1), 2 * math.tanh(0.5)),
    "a pair with an open end": (sde(0.5, 0.5), 0, (None, 1), 2),
    "a pair with an end out of reach": (sde("x", "x**2/2"), 1, (0, 2), 2 * math.log(2)),
    "a motor between two levels": (models.two_state_motor(alpha=1), 0, (-1, 1), 2),
    "two noises on one variable": (
        HybridSystem({"x": "0.05*x"}, noise=[{"x": "0.1*x"}, {"x": "-0.2*x"}]),
        *(1, 2, 40 * math.log(2)),
    ),
    "a flow that only just arrives": (HybridSystem({"x": "-x**0.99"}), 1, 0, 100),
    "growth and decay that nearly balance": (
        HybridSystem({"x": ["x", "-x"]}, {(0, 1): 1, (1, 0): 1.001}),
        *(1, 2, 2001 * math.log(2)),
    ),
    "a bottleneck on a long way": (sde("x**2"), -1e4, 1e4, math.gamma(1 / 3) ** 2 / 3 ** (1 / 3) - 2e-4),
    "a start on a 0/0": (
        HybridSystem({"v": "0.01*(v + 55)/(1 - exp(-(v + 55)/10))"}),
        *(-55, -40, quad(lambda u: 10 * exprel(-u / 10), 0, 15)[0]),
    ),
    "a wall": (sde(0, bounds={"x": (0, None)}), 0, 1, 0.5),
    "a faint drift": (sde(0.01), 0, 1, 100),
    "geometric Brownian motion": (sde("0.3*x", "x**2/2"), 1, 0.1, 5 * math.log(10)),
    "fixation": (sde(0, "x*(1 - x)/2"), 0.5, "x <= 0 or x >= 1", 2 * math.log(2)),
    "a Bessel process": (sde("2/x"), 1, 2, 0.5),
    "a motor": (models.two_state_motor(), 0, 5, 15),
    "a motor with a slight bias": (models.two_state_motor(alpha=1.001), 0, 5, 5 * 2001),
    "a motor that turns very often": (models.two_state_motor(eps=1e-9), 0, 5, 15),
    "a motor that hardly turns": (models.two_state_motor(eps=1e6), 0, 5, 15),
    "a motor that rests": (models.three_state_motor(alpha_plus=2), 0, 5, 20),
    "stop and go": (HybridSystem({"x": [1, 0]}, {(0, 1): 1, (1, 0): 2}), 0, 1, 1.5),
    "an absorbing state": (HybridSystem({"x": [1, 2]}, {(0, 1): 1}), 0, 1, 1 - math.exp(-1) / 2),
    "a trap past the target": (HybridSystem({"x": [1, 0]}, {(0, 1): "1 if x > 2 else 0"}), 0, 1, 1),
    "a state as the target": (HybridSystem({"x": 1}, {(0, 1): "3*x**2"}), 0, "n == 1", math.gamma(4 / 3)),
    "a narrow pulse": (
        HybridSystem({"x": [1, 2]}, {(0, 1): "100 if 5 < x < 5.01 else 0"}),
        0,
        10,
        10 - quad(lambda s: 100 * math.exp(-100 * s) * (5 - s) / 2, 0, 0.01)[0],
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    model, x0, target, time = CLOSED_FORMS[name]
    assert hb.mean_passage_time(model, x0, target) == pytest.approx(time, rel=1e-4)


NEVER = {
    "a flow that only nears it": (HybridSystem({"x": "1 - x"}), 0, 1),
    "a flow that slides": (HybridSystem({"x": "-1 if x > 0 else 1"}), -1, 1),
    "the edge of the invariant interval": (models.gene(), 0.5, 1),
    "beyond that edge": (models.gene(), 0.5, -1),
    "beyond a wall": (sde(0, bounds={"x": (0, 1)}), 0.5, 2),
    "a state that stops for good": (HybridSystem({"x": [1, 0]}, {(0, 1): 1e-30}), 0, 1),
    "a hazard that runs out": (HybridSystem({"x": "-10*x"}, {(0, 1): "x"}), 1, "n == 1"),
    "a motor that drifts away": (models.two_state_motor(), 0, -5),
    "a motor with no bias": (models.two_state_motor(alpha=1), 0, 5),
    "a fast motor with no bias": (models.two_state_motor(alpha=1, eps=1e-6), 0, 5),
    "a tug of war with no bias": (HybridSystem({"x": "n - 4.5"}, {1: "9 - n", -1: "n"}, states=10), 0, 5),
    "Brownian motion": (sde(0), 0, 1),
    "growth that noise just cancels": (sde("x/2", "x**2/2"), 1, 2),
    "the centre of a disc": (sde("1/x", bounds={"x": (None, 1)}), 1, 0),
    "a rare way to infinity": (sde("x**3 - x", eps=0.05), 0, 0.5),
    "a tail that is too heavy": (sde("-x/(1 + x**2)"), 0, 1),
    "a boundary that Feller's test excludes": (sde("1 - x", "x", eps=0.2), 1, 0),
    "fixation at the other end": (sde(0, "x*(1 - x)/2"), 0.3, 1),
}


@pytest.mark.parametrize("name", NEVER)
def test_an_uncertain_or_endless_passage_takes_for_ever(name):
    assert hb.mean_passage_time(*NEVER[name]) == math.inf


@pytest.mark.parametrize(
    ("drift", "noise", "eps", "rear", "x0", "target"),
    [
        ("-x", "1", 1, -10, 0, 1),
        ("-x", "1", 0.001, -0.4, 0, 1),
        ("x - x**3", "1 + x**2", 0.005, 3, 1, -1),
        ("1 - x", "x", 0.2, 0, 1, 5),
        ("x*(1 - x)", "x*(3 + x)/2", 0.01, 4, 1, 0),
        ("0.5 - sin(x)", "1", 0.1, -40, 0, 20),
        ("-sign(x)", "1", 0.05, -3, 0, 1),
        ("1 - 300*exp(-((x - 0.537)/0.001)**2)", "1", 0.05, -2, 0, 1),
    ],
)
def test_diffusions(drift, noise, eps, rear, x0, target):
    model = sde(drift, noise, eps=eps)
    expected = quadrature_of(model, rear, x0, target)
    assert hb.mean_passage_time(model, x0, target) == pytest.approx(expected, rel=TWO_STATES)


def quadrature_of(model, rear, x0, target):
    values = {model.symbols[name]: value for name, value in {**model.params, "eps": model.eps}.items()}
    drift, noise = (
        sp.lambdify(model.symbols["x"], formula[0].subs(values))
        for formula in (model.drift(), model.eps * model.diffusion())
    )
    return diffusion_time(drift, noise, rear, x0, target)


@pytest.mark.parametrize("eps", [0.02, 0.002])
@pytest.mark.parametrize("correction", [True, False])
def test_a_qss_model(eps, correction):
    model = hb.qss(models.feedback_gene(eps=eps), drift_correction=correction)
    expected = quadrature_of(model, -0.3, LOW, 0.6)
    assert hb.mean_passage_time(model, LOW, 0.6) == pytest.approx(expected, rel=TWO_STATES)


def test_three_noisy_states_in_a_cycle_beside_a_wall():
    model = HybridSystem(
        {"x": ["1 - x", "-x", "-0.5"]},
        {(0, 1): 3, (1, 2): "1 + x", (2, 0): 2},
        diffusion={"x": [0.1, 0.3, 0.2]},
        bounds={"x": (0, None)},
        eps=0.1,
    )
    expected = collocation_time(
        lambda x: [1 - x, -x, -0.5],
        np.array([0.01, 0.03, 0.02]),
        lambda x: 10 * np.array([[-3, 0, 2], [3, -1 - x, 0], [0, 1 + x, -2]]),
        *(0, 0.2, 0.7, 80),
    )
    for n0, time in [*enumerate(expected), ([0.2, 0.3, 0.5], expected @ [0.2, 0.3, 0.5])]:
        assert hb.mean_passage_time(model, 0.2, 0.7, n0=n0) == pytest.approx(time, rel=MORE_STATES / 10)


@pytest.mark.parametrize(("count", "eps"), [(3, 1), (12, 0.2), (30, 0.1)])
def test_noisy_channels(count, eps):
    model = HybridSystem(
        {"v": "n/N*2*(1 - v) - v"},
        {+1: "(N - n)*exp(4*(v - 0.5))", -1: "n"},
        diffusion={"v": 0.01},
        states="N + 1",
        params={"N": count},
        bounds={"v": (0, None)},
        eps=eps,
    )
    n = np.arange(count + 1)

    def generator(v):
        rates = np.diag((count - n[:-1]) * np.exp(4 * (v - 0.5)), -1) + np.diag(n[1:], 1)
        return (rates - np.diag(rates.sum(axis=0))) / eps

    noise = np.full(count + 1, 0.01 * eps)
    expected = collocation_time(lambda v: n / count * 2 * (1 - v) - v, noise, generator, 0, 0.2, 0.55, 60)
    assert hb.mean_passage_time(model, 0.2, 0.55) == pytest.approx(expected[0], rel=MORE_STATES)


@pytest.mark.parametrize(("copies", "eps"), [(2, 0.001), (5, 0.002), (20, 0.002)])
def test_many_states_that_lump_into_two(copies, eps):
    model = HybridSystem(
        {"x": "(1 if n < M else 0) - x"},
        {
            +1: "n + 1 if n != M - 1 else 0",
            -1: "3*x if n != M else 0",
            +copies: "1",
            -copies: "0.03 + 4.5*x**2",
        },
        states=2 * copies,
        params={"M": copies},
        eps=eps,
    )
    expected = {0.001: 2.14433e26, 0.002: 9.19393e13}[eps]
    assert hb.mean_passage_time(model, LOW, 0.6) == pytest.approx(expected, rel=MORE_STATES)


@pytest.mark.parametrize("width", [1e-5, 1e-8])
@pytest.mark.parametrize(
    ("shape", "area"),
    [("exp(-{}**2)", math.sqrt(math.pi)), ("sech({})", math.pi), ("1/(1 + {}**2)", math.pi)],
)
def test_a_smooth_spike_is_not_stepped_over(shape, area, width):
    rate = shape.format("((x - 0.53712)/w)") + "/w"
    model = HybridSystem({"x": [1, 2]}, {(0, 1): rate}, params={"w": width})
    expected = 1 - (1 - math.exp(-area)) * (1 - 0.53712) / 2
    assert hb.mean_passage_time(model, 0, 1) == pytest.approx(expected, rel=TWO_STATES)


@pytest.mark.parametrize(("sigma", "origin"), [(0.316, 0), (0.316227, 0), (0.316, 3)])
def test_a_mean_that_barely_converges_at_a_point(sigma, origin):
    model = sde(f"0.05*(x - {origin})", f"{sigma}**2/2*(x - {origin})**2")
    expected = math.log(2) / (0.05 - sigma**2 / 2)
    assert hb.mean_passage_time(model, origin + 1, origin + 2) == pytest.approx(expected, rel=TWO_STATES)


@pytest.mark.parametrize("pull", [1.001, 1.05])
def test_a_mean_that_barely_converges_at_infinity(pull):
    assert hb.mean_passage_time(sde(f"-{pull}/x"), 2, 1) == pytest.approx(1.5 / (pull - 1), rel=TWO_STATES)


@pytest.mark.parametrize("inflow", [0.8, 0.99])
def test_a_target_that_paths_only_just_reach(inflow):
    model = sde(f"{inflow}/x", bounds={"x": (0, 2)})
    expected = (2 ** (1 + inflow) / (1 - inflow) - 0.5) / (1 + inflow)
    assert hb.mean_passage_time(model, 1, 0) == pytest.approx(expected, rel=TWO_STATES)


@pytest.mark.parametrize("model", [sde(1e-30), sde("-0.001*x*log(x)", "x**2/2")])
def test_excursions_that_turn_back_beyond_the_mesh_warn(model):
    with pytest.warns(hb.AccuracyWarning, match="may be finite"):
        hb.mean_passage_time(model, 1, 2)


def test_a_deep_well_behind_the_start_is_an_overflow_and_no_divergence():
    with pytest.warns(hb.AccuracyWarning, match="largest floating-point"):
        hb.mean_passage_time(sde("x - x**3 - 0.3", eps=3e-4), 0.8, 2)


def test_a_time_past_the_largest_float_warns():
    with pytest.warns(hb.AccuracyWarning, match="largest floating-point"):
        assert hb.mean_passage_time(models.feedback_gene(eps=1e-5), LOW, 0.6) == math.inf


@pytest.mark.parametrize(
    ("x0", "target"), [({"x": LOW}, "0.6"), ([LOW], "x > 0.6"), (np.float64(LOW), "x² >= 0.36")]
)
def test_input_as_people_type_it(x0, target):
    found = hb.mean_passage_time(models.feedback_gene(), x0, target, method=" Backward")
    assert isinstance(found, float)
    assert found == pytest.approx(78.0133, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "x0", "target", "options", "message"),
    [
        (models.morris_lecar(), [0, 0], "v > 1", {}, "one variable.*passage_times"),
        (models.gene_copy_numbers(), 0, 1, {}, "expand"),
        (HybridSystem({"x": "t"}), 0, 1, {}, "time t"),
        (models.gene(), 0, "x > t", {}, "time t"),
        (models.gene(), 0, "x == 0.5", {}, "equality"),
        (models.gene(), 0, math.nan, {}, "NaN"),
        (models.gene(), 0, 0.5, {"n0": 2}, "does not exist"),
        (models.gene(), 0, 0.5, {"method": "backwards"}, "Did you mean 'backward'"),
        (models.ion_channels(N=2000), 0.2, 0.5, {}, "limit is 501 states"),
        (sde(0, bounds={"x": (0, 1)}), 2, 0.5, {}, "outside the bounds"),
        (HybridSystem({"x": [1, 2]}, {(0, 1): "1 - x"}), 0, 2, {}, "rate 0→1 is negative"),
        (sde("log(x)"), 1, 2, {}, "not finite"),
    ],
)
def test_bad_input_is_named(model, x0, target, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.mean_passage_time(model, x0, target, **options)
