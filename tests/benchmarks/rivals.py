"""The workloads as a user of each other package would write them.

Each function sets up and compiles, and returns the call to be timed. That call records x at every
output time, and returns its final values.
"""

import math
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from workloads import DT, EPS, TIMES

STEPS_BETWEEN_OUTPUTS = round(TIMES[1] / DT)


class Units(NamedTuple):
    """Two-state units, `up` of them active and `down` not, as reactions beside one ODE. Rates hold 1/ε."""

    drift: str
    activation: str
    deactivation: str
    x0: float
    up: int
    down: int


UNITS = {
    "W1": Units("up - x", "20*down", "30*up", 0.5, 1, 0),
    "W2": Units("up - x", "(0.3 + 45*x*x)*down", "10*up", 0.5, 1, 0),
    "W3": Units("up/10*(1 - x) - x", "10*exp(4*(x - 0.5))*down", "10*up", 0.2, 0, 20),
}


def path_by_events(field, start, n, times, rng, **tolerances):
    """A path with shape (times, variables). `field(x, n)` is the drift, then the rates of n ± 1."""

    def slopes(_, y):
        *drift, rise, fall = field(y[:-1], n)
        return [*drift, -(rise + fall)]

    def clock_runs_out(_, y):
        return y[-1]

    clock_runs_out.terminal = True
    t, x, recorded = times[0], start, []
    while True:
        y, waiting = [*x, rng.exponential()], times[len(recorded) :]
        piece = solve_ivp(slopes, (t, times[-1]), y, t_eval=waiting, events=clock_runs_out, **tolerances)
        recorded.extend(np.transpose(piece.y))
        if piece.status != 1:
            return np.array(recorded)[:, :-1]
        t, x = piece.t_events[0][0], piece.y_events[0][0, :-1]
        *_, rise, fall = field(x, n)
        n += 1 if rng.random() * (rise + fall) < rise else -1


def scipy_events(name, paths):
    units, (x, up, down), rng = UNITS[name], sp.symbols("x up down"), np.random.default_rng(1)
    formulas = [sp.S(text).subs(down, units.up + units.down - up) for text in units[:3]]
    field = sp.lambdify([[x], up], formulas, "math")
    path = partial(path_by_events, field, [units.x0], units.up, TIMES, rng, rtol=1e-6, atol=1e-9)
    return lambda: [path()[-1, 0] for _ in range(paths)]


def copasi(name, paths):
    import basico

    units = UNITS[name]
    model = basico.new_model(name=name, quantity_unit="#")
    basico.add_species("up", initial_concentration=units.up)
    basico.add_species("down", initial_concentration=units.down)
    basico.add_parameter("x", initial_value=units.x0)
    drift = units.drift.replace("x", "Values[x]").replace("up", "[up]")
    basico.set_parameters("x", exact=True, type="ode", expression=drift)
    for source, target, rate in [("down", "up", units.activation), ("up", "down", units.deactivation)]:
        law = f"{name}_to_{target}"  # all models share one table of functions
        basico.add_function(law, rate, "irreversible", {source: "substrate"})
        mapping = {source: source} | ({"x": "x"} if "x" in rate else {})
        basico.add_reaction(f"make_{target}", f"{source} -> {target}", function=law, mapping=mapping)
    basico.run_time_course(duration=TIMES[-1], intervals=len(TIMES) - 1, method="hybridode45")
    task = model.getTask("Time-Course")
    task.getMethod().getParameter("Use Random Seed").setBoolValue(True)
    column = list(task.getTimeSeries().getTitles()).index("Values[x]")

    def end(seed):  # the task is called directly, since basico's data frames cost more than a path
        task.getMethod().getParameter("Random Seed").setUIntValue(seed)
        task.process(True)
        return task.getTimeSeries().getData(len(TIMES) - 1, column)

    return lambda: [end(seed + 1) for seed in range(paths)]


def gillespy(name, paths):
    import gillespy2

    units, model = UNITS[name], gillespy2.Model(name=name)
    model.add_species(gillespy2.Species("x", units.x0, mode="continuous"))
    model.add_species([gillespy2.Species(k, getattr(units, k), mode="discrete") for k in ("up", "down")])
    model.add_rate_rule(gillespy2.RateRule(name="flow", variable="x", formula=units.drift))
    for source, target, rate in [("down", "up", units.activation), ("up", "down", units.deactivation)]:
        model.add_reaction(
            gillespy2.Reaction(f"make_{target}", {source: 1}, {target: 1}, propensity_function=rate)
        )
    model.timespan(TIMES)
    solver = gillespy2.TauHybridCSolver(model=model)
    # Without root finding, its mean on W2 is wrong.
    run = partial(solver.run, number_of_trajectories=paths, seed=1, use_root_finding=True)
    return lambda: [path["x"][-1] for path in run()]


def rebop_without_xarray(_name, paths):
    import rebop

    system = rebop.Gillespie()
    system.add_reaction(3 / EPS, ["up"], ["down"], 2 / EPS)
    system.add_reaction(100, ["up"], ["up", "m"])
    system.add_reaction(1, ["m"], [])
    system.gillespie.set_init({"up": 1, "m": 50})
    run = partial(system.gillespie.run, TIMES[-1], len(TIMES) - 1, params={}, var_names=["m"])
    return lambda: [run(seed=seed)[1]["m"][-1] / 100 for seed in range(paths)]


def numpy_steps(name, paths):
    rng = np.random.default_rng(1)

    def switching_diffusion():
        x, on, clock = np.full(paths, 0.5), np.ones(paths, bool), rng.standard_exponential(paths)
        while True:
            yield x
            clock -= np.where(on, 1, 0.03 + 4.5 * x * x) * (DT / EPS)
            x += (on - x) * DT + math.sqrt(2 * EPS * 0.01 * DT) * rng.standard_normal(paths)
            due = np.flatnonzero(clock < 0)
            on[due] ^= True
            clock[due] += rng.standard_exponential(len(due))

    def langevin():
        x, z = np.full(paths, 0.5), np.ones(paths)
        while True:
            yield x
            off, on = z * (3 * DT / EPS), (1 - z) * (2 * DT / EPS)
            x += (z - x) * DT
            z += on - off + np.sqrt(np.maximum(on + off, 0)) * rng.standard_normal(paths)

    def run():
        steps = {"W4": switching_diffusion, "W5": langevin}[name]()
        last = STEPS_BETWEEN_OUTPUTS * (len(TIMES) - 1)
        return [x.copy() for x in islice(steps, 0, last + 1, STEPS_BETWEEN_OUTPUTS)][-1]

    return run


def diffrax_euler(_name, paths):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def drift(_t, y, _args):
        x, z = y
        return jnp.array([z - x, (2 * (1 - z) - 3 * z) / EPS])

    def noise(_t, y, _args):
        return jnp.array([0, jnp.sqrt(jnp.maximum(2 * (1 - y[1]) + 3 * y[1], 0) / EPS)])

    def path(key):
        wiener = diffrax.UnsafeBrownianPath(shape=(), key=key)  # its fastest, and right for fixed steps
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, wiener))
        options = {"saveat": diffrax.SaveAt(ts=TIMES), "max_steps": 2**14, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, TIMES[-1], DT, jnp.array([0.5, 1]), **options
        ).ys

    keys = jax.random.split(jax.random.key(1), paths)
    compiled = jax.jit(jax.vmap(path)).lower(keys).compile()
    return lambda: np.asarray(compiled(keys))[:, -1, 0]


# The label, the package that it needs, its set-up, and as many paths as take a second or two.
RIVALS = [
    ("COPASI", "python-copasi", copasi, {"W1": 500, "W2": 500, "W3": 100}),
    ("GillesPy2", "gillespy2", gillespy, {"W1": 80, "W2": 150, "W3": 15}),
    ("SciPy events", "scipy", scipy_events, {"W1": 20, "W2": 40, "W3": 5}),
    ("NumPy", "numpy", numpy_steps, {"W4": 5000, "W5": 5000}),
    ("diffrax", "diffrax", diffrax_euler, {"W5": 1000}),
    ("rebop", "rebop", rebop_without_xarray, {"W6": 20_000}),
]
