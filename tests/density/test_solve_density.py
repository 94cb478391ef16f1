"""Densities in time against closed forms and other solvers. An unexpected AccuracyWarning fails a test."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, linalg, stats
from scipy.special import i0, i1

import hybridnb as hb
from hybridnb._density.layout import first_scheme, read_mesh

GENE_DRIFT = {"x": ["1 - x", "-x"]}
UNIT = {"x": (0, 1, 100)}
bump = stats.norm(0.5, 0.05).pdf


def masses(density):
    return density.p * density.cell_volume


def normal_masses(mean, variance, low, high, cells):
    return np.diff(stats.norm(mean, math.sqrt(variance)).cdf(np.linspace(low, high, cells + 1)))


def mean_and_variance(density, name="x"):
    x = density.centres[name]
    weights = density.marginal(name)[-1] * (x[1] - x[0])
    return weights @ x, weights @ (x - weights @ x) ** 2 - (x[1] - x[0]) ** 2 / 12


def gene_moments(alpha, beta, t, start_variance=0.05**2):
    """The closed equations for P(n = 0), E[x], E[x; n = 0] and E[x²], with rates that are functions of t."""

    def slope(t, moments):
        on, mean, mean_on, square = moments
        a, b = alpha(t), beta(t)
        return [a - (a + b) * on, on - mean, on + a * mean - (1 + a + b) * mean_on, 2 * (mean_on - square)]

    start = [1, 0.5, 0.5, 0.25 + start_variance]
    _, mean, _, square = integrate.solve_ivp(slope, (0, t), start, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    return mean, square - mean**2


@pytest.mark.parametrize("cells", [2, 7, 50, 200, 5000])
def test_a_smooth_density_is_right_on_any_grid(cells):
    model = hb.HybridSystem({"x": "-x"}, diffusion={"x": 0.002})
    exact = normal_masses(0.5 / math.e, 0.002 + (0.05**2 - 0.002) / math.e**2, -0.5, 1, cells)
    assert np.abs(masses(hb.solve_density(model, bump, 1, {"x": (-0.5, 1, cells)})) - exact).sum() < 1e-4


def test_a_noisy_feedback_gene_agrees_with_a_spectral_solution():
    points = 300
    x, k = -0.5 + 2 * np.arange(points) / points, 2 * np.pi * np.fft.rfftfreq(points, 2 / points)

    def slope(_, p):
        p = p.reshape(2, points)
        change = np.fft.irfft(-1j * k * np.fft.rfft([1 - x, -x] * p) - 1e-3 * k**2 * np.fft.rfft(p))
        return (change + np.outer([10, -10], (0.03 + 4.5 * x**2) * p[1] - p[0])).ravel()

    end = integrate.solve_ivp(slope, (0, 2), np.r_[bump(x), 0 * x], t_eval=[2], rtol=1e-7, atol=1e-9).y
    over_cell = np.exp(0.02j * k) * np.sinc(0.02 * k / np.pi)
    exact = np.fft.irfft(np.fft.rfft(end.reshape(2, points)) * over_cell)[:, ::6]
    model = hb.HybridSystem(GENE_DRIFT, {(0, 1): 1, (1, 0): "0.03 + 4.5*x^2"}, diffusion={"x": 0.01}, eps=0.1)
    assert 0.04 * np.abs(hb.solve_density(model, bump, [2], {"x": (-0.5, 1.5, 50)}).p - exact).sum() < 1e-4


def test_the_scheme_conserves_mass_before_any_rescaling():
    shared = hb.HybridSystem({"x": "n*y - x", "y": "n - y"}, {(0, 1): "1 + x^2", (1, 0): 2})
    for model in (shared, hb.qss(shared)):
        scheme = first_scheme(model, read_mesh(model, {"x": (0, 1, 12), "y": (0, 1, 50)}, ""), 8, np.zeros(1))
        matrix = scheme.matrix(scheme.factors(scheme.coefficients())[0])
        assert abs(matrix.sum(axis=0)).max() < 1e-14 * abs(matrix).max()


@pytest.mark.parametrize("eps", [1, 1e-2, 1e-4, 1e-8])
def test_switching_of_any_speed(eps):
    density = hb.solve_density(hb.models.gene(eps=eps), bump, [0, 0.3, 1], UNIT)
    assert density.p.shape == (3, 2, 100)
    assert density.p.min() >= 0
    assert masses(density).sum(axis=(1, 2)) == pytest.approx(1, abs=1e-13)
    assert masses(density)[0, 0] == pytest.approx(normal_masses(0.5, 0.05**2, 0, 1, 100), abs=1e-7)
    assert mean_and_variance(density) == pytest.approx(
        gene_moments(lambda t: 2 / eps, lambda t: 3 / eps, 1), rel=1e-3
    )


def test_a_noiseless_motor_from_a_point_follows_the_telegraph_law():
    def smooth_part(x):
        r = math.sqrt(4 - x**2)
        return math.exp(-2) / 2 * (i0(r) + 2 * i1(r) / r)

    model = hb.models.two_state_motor(alpha=1, beta=1)
    density = hb.solve_density(model, 0, 2, {"x": (-2.5, 2.5, 200)}, n0=[0.5, 0.5])
    x, found = density.centres["x"], density.marginal()[0]
    assert found[abs(x) < 1.6] == pytest.approx([smooth_part(v) for v in x[abs(x) < 1.6]], rel=2e-3)
    beyond = math.exp(-2) / 2 + integrate.quad(smooth_part, 1.6, 2)[0]  # with the atom that never turned
    assert 0.025 * found[x > 1.6].sum() == pytest.approx(beyond, rel=2e-3)


def test_the_qss_model_from_a_point():
    density = hb.solve_density(hb.qss(hb.models.gene(eps=0.1)), 0.5, 1, UNIT)
    exact = normal_masses(0.4 + 0.1 / math.e, 0.0048 * (1 - math.exp(-2)), 0, 1, 100)
    assert np.abs(masses(density) - exact).sum() < 2e-4


def test_a_mean_field_carries_a_point_and_a_bump():
    model = hb.mean_field(hb.models.gene())
    mean, variance = mean_and_variance(hb.solve_density(model, 0.9, 1, UNIT))
    assert abs(mean - 0.4 - 0.5 / math.e) < 0.005
    assert variance + 0.01**2 / 12 == pytest.approx(0)  # it is all in one cell
    exact = normal_masses(0.4 + 0.1 / math.e, (0.05 / math.e) ** 2, 0, 1, 100)
    assert np.abs(masses(hb.solve_density(model, bump, 1, UNIT)) - exact).sum() < 2e-3


def test_the_system_size_expansion_adds_poisson_noise():
    model = hb.CopyNumberSystem({"x": 1}, {"x": "x"}, omega=200).expand()
    mean, variance = mean_and_variance(hb.solve_density(model, 0.5, 1, {"x": (0.2, 1.3, 110)}))
    survives = 1 / math.e
    assert mean == pytest.approx(1 - 0.5 * survives, abs=1e-4)
    assert variance == pytest.approx((1 - survives) * (1 + 0.5 * survives) / 200, rel=1e-3)


@pytest.mark.parametrize(("x0", "start_variance"), [(0.5, 0), (bump, 0.05**2)])
def test_the_langevin_pair_takes_z_from_n0(x0, start_variance):
    grid = {"x": (-0.3, 1.3, 64), "z": (-2, 4, 51)}
    density = hb.solve_density(hb.langevin(hb.models.gene(eps=0.5)), x0, 1, grid)
    mean, variance = gene_moments(lambda t: 4, lambda t: 6, 1, start_variance)
    assert mean_and_variance(density) == pytest.approx((mean, variance), rel=1e-2)


def test_correlated_noise_in_time():
    shared = hb.HybridSystem({"x": "1 - 2*n - x", "y": "2*n - 1 - 2*y"}, {(0, 1): 1, (1, 0): 1}, eps=0.1)
    grid = {"x": (-1.2, 1.2, 40), "y": (-1, 1, 40)}
    density = hb.solve_density(hb.qss(shared), lambda x, y: np.exp(-(x**2 + y**2) / 0.08), 0.5, grid)
    rest = linalg.solve_continuous_lyapunov(np.diag([1, 2]), 0.1 * np.array([[1, -1], [-1, 1]]))
    covariance = density.centres["x"] @ masses(density)[0, 0] @ density.centres["y"]
    assert covariance == pytest.approx(rest[0, 1] * (1 - math.exp(-1.5)), rel=2e-3)


def test_shared_noise_that_depends_on_x_and_on_the_state():
    """Two sources on one variable add up to D = (0.1² + (0.2x)²)/2 in state 0, and to 0.3²/2 in state 1."""
    noise = [{"x": [0.1, 0.3]}, {"x": ["0.2*x", 0]}]
    model = hb.HybridSystem({"x": "-x"}, {(0, 1): 1}, noise=noise)

    def slope(_, squares):  # P(n = 0), and E[x²; n] for each state
        first, in_first, in_second = squares
        return [-first, 0.01 * first - 2.96 * in_first, in_first + 0.09 * (1 - first) - 2 * in_second]

    squares = integrate.solve_ivp(slope, (0, 1), [1, 0.25, 0], rtol=1e-10, atol=1e-12).y[1:, -1]
    mean, variance = mean_and_variance(hb.solve_density(model, 0.5, 1, {"x": (-1, 1.5, 100)}))
    assert mean**2 + variance == pytest.approx(squares.sum(), rel=1e-4)


def test_one_noise_that_multiplies_two_variables():
    """For dX = 0.2X dW and dY = −0.3Y dW, E[XY] = exp(−0.06t)."""
    model = hb.HybridSystem({"x": 0, "y": 0}, noise=[{"x": "0.2*x", "y": "-0.3*y"}, {"y": "0.3*y"}])
    density = hb.solve_density(model, [1, 1], 1, {"x": (0, 2.5, 50), "y": (0, 6, 90)})
    product = density.centres["x"] @ masses(density)[0, 0] @ density.centres["y"]
    assert product == pytest.approx(math.exp(-0.06), abs=1e-3)


@pytest.mark.parametrize("start", [0.3, stats.beta(3, 7).pdf])
def test_an_allele_is_fixed_with_the_chance_of_its_frequency(start):
    model = hb.HybridSystem({"x": 0}, diffusion={"x": "x*(1 - x)/2"})
    found = masses(hb.solve_density(model, start, 50, {"x": (0, 1, 50)}))[0, 0]
    assert found[[0, -1]] == pytest.approx([0.7, 0.3], abs=1e-4)


def test_a_start_beside_an_absorbing_end_gives_kimuras_chance():
    model = hb.HybridSystem({"x": "10*x*(1 - x)"}, diffusion={"x": "x*(1 - x)/2"})
    found = masses(hb.solve_density(model, 0.01, 5, UNIT))[0, 0]
    assert found[50:].sum() == pytest.approx(math.expm1(-0.2) / math.expm1(-20), abs=1e-4)


@pytest.mark.parametrize(
    ("drift", "x0", "time", "end"),
    [
        ("x*(1 - x)", 1e-6, 14, 1 / (1 + 999_999 * math.exp(-14))),
        ("-1 if x > 0.33 else 2", 0.9, 2, 0.33),
        ("-1 if x > 0.5 else -0.2", 0.9, 1, 0.38),
        (-1, 0.5, 2, 0),
    ],
    ids=["from beside an unstable point", "sliding", "across a step", "into a wall"],
)
def test_without_noise_a_point_stays_in_one_cell(drift, x0, time, end):
    model = hb.HybridSystem({"x": drift}, bounds={"x": (0, 1)})
    assert masses(hb.solve_density(model, x0, time, {"x": (0, 1, 20)}))[0, 0, int(20 * end)] == pytest.approx(
        1
    )


def test_transport_keeps_the_edges_of_a_box():
    density = hb.solve_density(
        hb.HybridSystem({"x": 1}), stats.uniform(0.11, 0.5).pdf, 0.2, {"x": (0, 1, 20)}
    )
    assert np.abs(masses(density) - np.diff(stats.uniform(0.31, 0.5).cdf(np.linspace(0, 1, 21)))).sum() < 5e-3


@pytest.mark.parametrize("law", [stats.beta(0.3, 0.5), stats.uniform(0.1003, 0.02), stats.norm(0.513, 1e-4)])
def test_a_rough_start_is_averaged_over_the_cells(law):
    found = masses(hb.solve_density(hb.models.gene(), law.pdf, 0, UNIT))[0, 0]
    assert np.abs(found - np.diff(law.cdf(np.linspace(0, 1, 101)))).sum() < 1e-3


def test_many_states_in_time():
    model = hb.HybridSystem({"x": "n/20 - x"}, {+1: "2*(20 - n)", -1: "3*n"}, states=21)
    density = hb.solve_density(model, bump, 0.5, UNIT, n0=20)
    one_channel = gene_moments(lambda t: 2, lambda t: 3, 0.5, 0)
    exact = one_channel[0], one_channel[1] / 20 + 0.05**2 / math.e
    assert mean_and_variance(density) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("eps", [1, 1e-4])
def test_rates_that_depend_on_time(eps):
    model = hb.HybridSystem(GENE_DRIFT, {(0, 1): "2 + sin(3*t)", (1, 0): "1 + t"}, eps=eps)
    exact = gene_moments(lambda t: (1 + t) / eps, lambda t: (2 + math.sin(3 * t)) / eps, 1)
    assert mean_and_variance(hb.solve_density(model, bump, 1, UNIT)) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "time", "hazard"),
    [
        ("t", 2, 2),
        ("100 if 5 < t < 5.01 else 0", 10, 1),
        ("1e6 if abs(t - 5) < 5e-7 else 0", 10, 1),
        ("100*exp(-(100*(t - 3))^2)", 10, math.sqrt(math.pi)),
        ("sqrt(1 - t)", 1, 2 / 3),
    ],
)
def test_no_part_of_a_rate_is_stepped_over(rate, time, hazard):
    density = hb.solve_density(hb.HybridSystem({"x": 0}, {(0, 1): rate}), 0.5, time, {"x": (0, 1, 5)})
    assert masses(density)[0, 0].sum() == pytest.approx(math.exp(-hazard), abs=2e-4)


def test_noise_that_is_switched_on_later():
    model = hb.HybridSystem({"x": "-x"}, diffusion={"x": "0.1 if t > 0.2 else 0"})
    exact = normal_masses(1 / math.e, -0.1 * math.expm1(-1.6), -2, 2, 30)
    assert np.abs(masses(hb.solve_density(model, 1, 1, {"x": (-2, 2, 30)})) - exact).sum() < 1e-3


def test_drift_and_noise_that_depend_on_time():
    model = hb.HybridSystem({"x": "0.1*cos(t)"}, diffusion={"x": "0.005*t"})
    exact = normal_masses(0.5 + 0.1 * math.sin(1), 0.05**2 + 0.005, 0, 1.2, 60)
    assert np.abs(masses(hb.solve_density(model, bump, 1, {"x": (0, 1.2, 60)})) - exact).sum() < 1e-4


@pytest.mark.parametrize(("alpha", "beta"), [(2, 3), (0.4, 0.7)])
def test_a_very_long_run_ends_on_the_stationary_law(alpha, beta):
    density = hb.solve_density(hb.models.gene(alpha=alpha, beta=beta), bump, 1e6, {"x": (0, 1, 200)})
    exact = np.diff(stats.beta(alpha, beta).cdf(np.linspace(0, 1, 201)))
    assert np.abs(density.marginal() / 200 - exact).sum() < 1e-4


@pytest.mark.parametrize("sign", [1, -1])
def test_extinction_is_for_good(sign):
    model = hb.HybridSystem({"x": 0}, diffusion={"x": f"{sign}*x"})
    grid = {"x": (*sorted([0, 15 * sign]), 150)}
    found = masses(hb.solve_density(model, 0.5 * sign, 1, grid))[0, 0, ::sign]
    # Feller's diffusion is a sum of a Poisson number of exponentials.
    near_zero = stats.poisson(0.5).pmf(range(1, 20)) @ stats.gamma(range(1, 20)).cdf(0.1)
    assert found[0] == pytest.approx(math.exp(-0.5) + near_zero, abs=1e-4)


def test_noise_that_dies_out_like_a_square_root_absorbs_and_keeps_the_mean():
    density = hb.solve_density(
        hb.HybridSystem({"x": 0}, diffusion={"x": "sqrt(x)"}), 0.5, 1, {"x": (0, 14, 700)}
    )
    assert masses(density)[0, 0, 1:] @ density.centres["x"][1:] == pytest.approx(0.5, abs=1e-3)


def test_times_of_any_size_are_solved_or_refused():
    gene, grid = hb.models.gene(), {"x": (0, 1, 20)}
    plain = hb.solve_density(gene, bump, 1, grid).p[0]
    assert hb.solve_density(gene, bump, [1e-300, 1], grid).p[1] == pytest.approx(plain)
    for time in (1e20, 1e300):
        with pytest.raises(ValueError, match="stationary_density"):
            hb.solve_density(gene, bump, time, grid)


def test_only_an_end_that_is_no_wall_brings_a_warning():
    with pytest.warns(hb.AccuracyWarning, match="piles up.*x = 1") as caught:
        free = hb.solve_density(hb.HybridSystem({"x": 1}), bump, 1, {"x": (0, 1, 40)})
    assert caught[0].filename == __file__
    walled = hb.solve_density(hb.HybridSystem({"x": 1}, bounds={"x": (0, 1)}), bump, 1, {"x": (0, 1, 40)})
    assert masses(free) == pytest.approx(masses(walled), abs=1e-12)
    assert masses(walled)[0, 0, -1] == pytest.approx(1, abs=1e-3)


def test_mass_that_meets_an_end_between_the_output_times_brings_a_warning():
    model = hb.HybridSystem({"x": "1 if t < 0.7 else -1"})
    with pytest.warns(hb.AccuracyWarning, match="piles up.*x = 1"):
        hb.solve_density(model, bump, 1.2, {"x": (0, 1, 40)})


def test_a_start_may_be_written_in_many_ways():
    def start(x0):
        return hb.solve_density(hb.models.gene(), x0, [0, 0], UNIT).p

    assert start({"x": 0.3}) == pytest.approx(start([0.3]))
    assert start(lambda x: 7 * math.exp(-200 * (x - 0.5) ** 2)) == pytest.approx(start(bump))
    assert start(lambda x: 1 if x < 0.5 else 0)[1, 0] == pytest.approx([2] * 50 + [0] * 50)


@pytest.mark.parametrize(
    ("x0", "times", "message"),
    [
        (1.5, 1, "outside the grid"),
        (0.5, [2, 1], "increasing"),
        (lambda x: x - 0.5, 1, "cannot be negative"),
        (lambda x: 0 * x, 1, "zero all over"),
        (lambda x, y: x, 1, "one array for each variable"),
        (lambda x: np.array([x, x]), 1, "n0"),
    ],
)
def test_a_bad_start_is_refused(x0, times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.solve_density(hb.models.gene(), x0, times, UNIT)


def test_a_rate_that_turns_negative_is_refused():
    with pytest.raises(ValueError, match="0→1 is negative.*t = "):
        hb.solve_density(hb.HybridSystem({"x": 0}, {(0, 1): "1 - t"}), 0.5, 2, {"x": (0, 1, 5)})


def test_plots_show_the_marginals():
    density = hb.solve_density(hb.models.gene(), bump, [0, 0.1], {"x": (0, 1, 20)})
    lines = density.plot(Figure().subplots()).lines
    assert [line.get_ydata().tolist() for line in lines] == density.p.sum(axis=1).tolist()
    plane = hb.Density(np.full((1, 4, 5), 0.5), {"x": np.arange(4) / 2, "y": np.arange(5) / 5})
    assert plane.plot(Figure().subplots()).get_ylabel() == "y"
    assert plane.plot(Figure().subplots(), "y").lines[0].get_ydata() == pytest.approx(1)
    with pytest.raises(ValueError, match="Known names: x, y"):
        plane.marginal("v")
