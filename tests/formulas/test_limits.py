"""A removable singularity takes its limit, at the point and near it. The reference has 200 digits."""

import pickle

import mpmath
import numpy as np
import pytest
import sympy as sp
from kernel_probe import probe
from sampling_checks import assert_fraction
from scipy import special
from scipy.integrate import quad

import hybridnb as hb
from hybridnb._codegen.formulas import Formulas
from hybridnb._codegen.intervals import Interval, high, low
from hybridnb._codegen.values import Real
from hybridnb._formulas.nodes import Removable
from hybridnb._formulas.programs import derivative
from hybridnb._model import evaluation

PARAMS = {"a": 0.7, "b": 0.7, "k": 2.5, "h": -55, "N": 30, "q": 1.6e-19, "kT": 4.1e-21, "C": -1}
# A formula, the point at which it is 0/0, and the scale on which it varies.
REMOVABLE = [
    ("0.28*(x + 23)/(exp((x + 23)/5) - 1)", -23, 5),
    ("0.01*(x + 55)/(1 - exp(-(x + 55)/10))", -55, 10),
    ("100 if x == -0.055 else -1e4*(x + 0.055)/expm1(-(x + 0.055)/0.01)", -0.055, 0.01),
    ("(0.1 - 0.01*x)/(exp(1 - 0.1*x) - 1)", 10, 10),
    ("(2.5 - 0.1*(x + 65))/(exp(2.5 - 0.1*(x + 65)) - 1)", -40, 10),
    ("(0.01*x + 0.55)/(1 - np.e**(-0.1*x - 5.5))", -55, 10),
    ("0.32*(13 - x + h)/(exp((13 - x + h)/4) - 1)", -42, 4),
    ("a*(x - h)/(1 - exp(-(x - h)/k))", -55, 2.5),
    ("(x - h)*exp((x - h)/k)/(exp((x - h)/k) - 1)", -55, 2.5),
    ("(x + 55)/(1 - exp((h - x)/k))", -55, 2.5),
    ("(x - a)/(C + exp((x - b)/k))", 0.7, 2.5),
    ("(x - 3)/(exp(x) - exp(3))", 3, 1),
    ("x/(2**x - 1)", 0, 1),
    ("q*x/kT*(a - k*exp(-q*x/kT))/(1 - exp(-q*x/kT))", 0, 0.025),
    ("(a*x - k*x*exp(-2*x))/(1 - exp(-2*x))", 0, 1),
    ("x**3/(exp(x) - 1)", 0, 1),
    ("x**2*exp(x)/(exp(x) - 1)**2", 0, 1),
    ("(1 - exp(-k*x))/x", 0, 1),
    ("(1 - exp(-2*x))/(1 - exp(-2*N*x))", 0, 0.03),
    ("(exp(-a*k) - exp(-x*k))/(x - a)", 0.7, 1),
    ("(exp(x) - 1 - x)/x**2", 0, 1),
    ("sin(x)/x", 0, 1),
    ("(sin(k*x)/(k*x))**2", 0, 1),
    ("sin(pi*x)/(1 - x)", 1, 0.3),
    ("(1 - cos(x))/x**2", 0, 1),
    ("3*(sin(x) - x*cos(x))/x**3", 0, 1),
    ("(1 - sin(x)/x)/x**2", 0, 1),
    ("x/sinh(x) + tanh(x)/x + atan(x)/x + erf(x)/x", 0, 1),
    ("x*coth(x)", 0, 1),
    ("coth(k*x) - 1/(k*x) - x", 0, 1),
    ("1/x - 1/(exp(x) - 1)", 0, 1),
    ("log(1 + x)/x", 0, 0.3),
    ("(x - a)/log(x/a)", 0.7, 0.2),
    ("(x - a)/(log(x) - log(a))", 0.7, 0.2),
    ("(k**x - 1)/x", 0, 1),
    ("(sqrt(1 + x) - 1)/x", 0, 0.3),
    ("(x**2 - 1)/(x - 1)", 1, 1),
    ("(sqrt(x) - 1/sqrt(x))/(sqrt(x) - 1)", 1, 0.3),
    ("(1 - x**k)/(1 - x**N)", 1, 0.03),
    ("(1 - x**20)/(1 - x)", 1, 0.05),
    ("(1 - exp(-x**2))/x", 0, 1),
    ("exprel(k*x)", 0, 1),
    ("(1 + x)**(1/x)", 0, 0.3),
    ("((1 + x)**k - 1)/(k*x)", 0, 0.3),
    ("(270*x - 108)/(1 - exp(-0.154*(270*x - 108)))", 0.4, 0.02),
    ("sin(pi*x)/(x*(1 - x))", 0, 0.3),
    ("sin(pi*x)/(x*(1 - x))", 1, 0.3),
    ("cos(pi*x/2)/(1 - x**2)", -1, 0.6),
    ("sin(3*x)/sin(x)", np.pi, 0.5),
    ("(1 + cos(x))/sin(x)**2", np.pi, 0.5),
    ("(cos(3*x) - cos(3*k))/(k**2 - x**2)", 2.5, 0.3),
    ("(cos(x) - cos(k))/(1 - (x/k)**2)", -2.5, 1),
    ("cos(pi*x)/(1 - 4*x**2)", 0.5, 0.3),
    ("(x**2 - 4)/(x**2 - x - 2)", 2, 0.7),
    ("(1 - x)*tan(pi*x/2)", 1, 0.3),
    ("x/(1 - x) - (k + 1)*x**(k + 1)/(1 - x**(k + 1))", 1, 0.3),
    ("1/(exp(x) - 1) - k/(exp(k*x) - 1)", 0, 1),
]
OFFSETS = [0, 1e-16, 1e-13, 1e-8, 1e-4, 0.01, 0.05, 0.12, 0.13, 0.3, 0.6, 1.1, 2.9]


def model_with(formula):
    return hb.HybridSystem({"x": formula}, params=PARAMS)


def reference(text):
    """The formula as Python reads it, with each decimal exact."""
    names = {name: sp.Rational(repr(value)) for name, value in PARAMS.items()}
    names |= {"exprel": lambda u: (sp.exp(u) - 1) / u, "expm1": lambda u: sp.exp(u) - 1}
    formula = sp.sympify(text.rpartition("else ")[2].replace("np.e", "E"), names, rational=True)
    return sp.lambdify(sp.Symbol("x"), formula, "mpmath")


def expected(text, x, order=0):
    function = reference(text)
    with mpmath.workdps(200):
        points = [mpmath.mpf(value) + mpmath.mpf("1e-25") for value in x]
        return np.array([float(mpmath.diff(function, point, order, h=1e-30)) for point in points])


def around(centre, scale):
    return centre + scale * np.outer([1, -1], OFFSETS).ravel()


@pytest.mark.parametrize(("text", "centre", "scale"), REMOVABLE)
def test_a_formula_and_its_derivatives_take_their_limits(text, centre, scale):
    model, x = model_with(text), around(centre, scale)
    (formula,), (variable,) = model._equations.drift, model._equations.variables
    size = np.abs(expected(text, x)).max()
    for order, tolerance in enumerate([1e-13, 1e-11, 1e-9]):  # each derivative cancels once more
        ours = evaluation.evaluate(model, [formula], x[:, None]).ravel()
        np.testing.assert_allclose(
            ours, expected(text, x, order), atol=tolerance * size / scale**order, rtol=0
        )
        if "==" in text:  # the user's own constant has no slope
            break
        formula = derivative(formula, {variable: sp.S.One})
    assert pickle.loads(pickle.dumps(model)) == model


def in_the_kernel(text, x, reach):
    """The value at x, and its bounds over x ± reach."""
    model = model_with(text)
    (formula,), (variable,) = model._equations.drift, model._equations.variables

    def code(lanes, x):
        given = {model.symbols[name]: Real(float(value)) for name, value in PARAMS.items()}
        bound = Formulas(lanes, given | {variable: Interval(x - reach, x + reach)})(formula)
        return [Formulas(lanes, given | {variable: x})(formula), low(bound), high(bound)]

    return probe(code, 1)(x)


@pytest.mark.parametrize(("text", "centre", "scale"), REMOVABLE[::4])
def test_the_kernel_takes_the_limit_and_bounds_it_closely(text, centre, scale):
    x = around(centre, scale)
    values, lowest, highest = in_the_kernel(text, x, 1e-7 * scale)
    size = np.abs(values).max()
    np.testing.assert_allclose(values, expected(text, x), atol=1e-13 * size, rtol=0)
    assert np.all((lowest <= values) & (values <= highest) & (highest - lowest < 1e-3 * size))


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("x*log(x)", 0),
        ("a*x*log(k/x)", 0),
        ("x*(1 - log(x))**2", 0),
        ("x*log(x) + (1 - x)*log(1 - x)", 1),
        ("x**k*log(x)", 0),
        ("sin(x)/sqrt(x)", 0),
        ("x**1.5/(1 - exp(-x))", 0),
    ],
)
def test_a_power_beats_a_logarithm_or_a_lower_power(text, x):
    assert evaluation.drift(model_with(text), [x]) == 0
    assert evaluation.drift(model_with(text), [0.3])[0] == pytest.approx(expected(text, [0.3]), rel=1e-14)


def test_a_parameter_can_be_the_zero():
    model = hb.HybridSystem({"x": "(1 - exp(-k*t))/k"}, params={"k": 0})
    assert hb.simulate(model, 0, [3]).x.item() == pytest.approx(4.5, rel=1e-9)


def test_a_radius_can_be_the_zero():
    model = hb.HybridSystem(
        {"x": "sin(sqrt(x**2 + y**2))/sqrt(x**2 + y**2)", "y": "(1 - exp(-(x**2 + y**2)/3))/(x**2 + y**2)"}
    )
    np.testing.assert_allclose(
        evaluation.drift(model, [[0, 0], [1e-9, 1e-9]])[:, 0], [[1, 1 / 3]] * 2, rtol=1e-15
    )


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("1/(exp(x) - 1)", 0),
        ("sin(x)/x**2", 0),
        ("(x + 54.999)/(1 - exp(-(x + 55)/10))", -55),
        ("(x - a)/(1 - exp(x - k))", 2.5),
        ("x/abs(x)", 0),
        ("log(x)/x", 0),
        ("x*exp(-k*log(x))", 0),
        ("1/x + 1/sin(x)", 0),
        ("x**h*log(x)", 0),
        ("x*log(x)", -1e-200),
        ("cos(x)/(k**2 - x**2)", 2.5),
    ],
)
def test_a_pole_or_a_jump_is_still_an_error(text, x):
    with pytest.raises(ValueError, match="not finite"):
        evaluation.drift(model_with(text), [x])


@pytest.mark.parametrize(
    "text",
    [
        "(x/k)**4/(1 + (x/k)**4)",
        "a/(1 + (x/k)**2) - x/(1 + x/k)",
        "(x - h)/(1 + exp(-(x - a)/k))",
        "a/k - x/k",
    ],
)
def test_an_ordinary_formula_is_left_alone(text):
    assert not model_with(text)._equations.drift[0].has(Removable)


def test_far_from_the_point_the_typed_form_keeps_its_digits():
    text = "(exp(-x) - exp(-2*x))/x"
    np.testing.assert_allclose(
        evaluation.drift(model_with(text), [[50], [700]]).ravel(), expected(text, [50, 700]), rtol=1e-13
    )


@pytest.mark.parametrize(
    "text", ["0.28*(x + 23)", "(x + 23)/1e-9", "-(23 + x)*3/7", "(x + 23)/3 + 0.1*(x + 23)"]
)
def test_a_factor_is_not_spread_over_a_sum(text):
    x = -23 + np.array([0, 1e-14, -1e-10])
    typed = eval(text)
    np.testing.assert_allclose(evaluation.drift(model_with(text), x[:, None]).ravel(), typed, rtol=1e-15)
    np.testing.assert_allclose(in_the_kernel(text, x, 0.0)[0], typed, rtol=1e-15)


@pytest.mark.parametrize("unit", [1e-9, 1000])
def test_a_steep_hill_function_works_in_any_units(unit):
    model = hb.HybridSystem({"x": f"1/(1 + (x/K)**200) + (x/{unit})**-50"}, params={"K": unit})
    assert evaluation.drift(model, [1.01 * unit]) == pytest.approx(1 / (1 + 1.01**200) + 1.01**-50, rel=1e-12)


def test_every_solver_takes_a_textbook_rate_at_its_zero():
    opening = "0.01*(V + 55)/(1 - exp(-(V + 55)/10))"
    ramp = hb.HybridSystem({"V": 1}, {(0, 1): opening})
    hazard, _ = quad(lambda V: 0.1 / special.exprel(-(V + 55) / 10), -55, -50)
    assert_fraction(hb.simulate(ramp, -55, [5], paths=20_000, seed=1).n == 0, np.exp(-hazard))

    flow = hb.HybridSystem({"V": opening})
    time, _ = quad(lambda V: 10 * special.exprel(-(V + 55) / 10), -60, -55)
    assert hb.passage_times(flow, -60, -55, t_max=100, paths=1).times == pytest.approx(time, rel=1e-8)

    # With drifts ±1 and equal rates r, Λ = √(r² + p²) − r.
    motor = hb.HybridSystem({"V": [1, -1]}, {(0, 1): opening, (1, 0): opening})
    assert hb.hamiltonian(motor, -55, 0.3) == pytest.approx(np.hypot(0.1, 0.3) - 0.1, rel=1e-12)
    assert hb.hamiltonian(hb.qss(motor), -55, 0.3) == pytest.approx(0.3**2 / (2 * 0.1), rel=1e-12)


def test_users_get_formulas_in_sympys_own_terms():
    model = model_with("3*(1 - x) + sin(x)/x + x/(exp(x) - 1) + x*log(x)")
    x = model.symbols["x"]
    assert model.drift()[0] == 3 - 3 * x + sp.sin(x) / x + x / (sp.exp(x) - 1) + x * sp.log(x)
    assert r"3 \left(1 - x\right)" in model._repr_latex_()


def test_exprel_and_atan2_are_scipys_and_numpys():
    x = np.array([0, 1e-300, -1e-9, 0.3, -0.4, 5, -800, 700])
    np.testing.assert_allclose(in_the_kernel("exprel(x)", x, 0.0)[0], special.exprel(x), rtol=2e-15)
    x = np.arange(-3, 3.1, 0.25)
    for text, angle in [
        ("np.arctan2(x**2 - x, x**2 - 2*x)", np.arctan2(x**2 - x, x**2 - 2 * x)),
        ("atan2(x, x + 1)", np.arctan2(x, x + 1)),
    ]:
        np.testing.assert_allclose(in_the_kernel(text, x, 0.0)[0], angle, rtol=1e-15)
        np.testing.assert_allclose(evaluation.drift(model_with(text), x[:, None]).ravel(), angle, rtol=1e-15)
