"""Record what a release promises: python tests/tools/record_release.py NAME, with that release installed.

It writes the public signatures, a pickle of every kind of model and result, the assignments' cells and the
chapters' code to tests/releases/NAME. Those files are never written again, and the tests hold each later
version to them.
"""

import inspect
import json
import pickle
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import sympy as sp

import hybridnb as hb

RELEASES = Path(__file__).parents[1] / "releases"
NOTEBOOKS = RELEASES.parents[1] / "notebooks"
PROBE = 0.3  # the value of every variable at which formulas are compared


def find(name):
    return reduce(getattr, name.split("."), hb)


def public_names():
    for name in hb.__all__:
        inner = find(name).__all__ if inspect.ismodule(find(name)) else []
        for dotted in [name, *(f"{name}.{member}" for member in inner)]:
            yield dotted
            if inspect.isclass(item := find(dotted)) and not issubclass(item, Warning):
                yield from (f"{dotted}.{member}" for member in dir(item) if member[0] != "_")


def signature(name):
    """[name, kind, default] for each argument, or None for what has no signature of ours."""
    item = find(name)
    if not (inspect.isfunction(item) or inspect.isclass(item)) or item is hb.AccuracyWarning:
        return None
    arguments = inspect.signature(item).parameters.values()
    return [[a.name, a.kind.name, None if a.default is a.empty else repr(a.default)] for a in arguments]


def examples():
    gene, copies = hb.models.feedback_gene(eps=0.1), hb.models.gene_copy_numbers()
    ring = {(n, (n + step) % 6): f"{n + 1} + k*x**2" for n in range(6) for step in (1, 2)}
    ring = hb.HybridSystem({"x": [f"{n} - x" for n in range(6)]}, ring, params={"k": 2})
    forced = hb.HybridSystem(
        {"x": ["mod(t, 2) - x", "1 if x < 0.5 else -abs(x)"], "y": "expm1(-y) + exp(0.3*x - 0.7)"},
        {(0, 1): "max(x, 0.1)", (1, 0): "a"},
        diffusion={"y": [0.1, "0.2 + log1p(x**2)"]},
        params={"a": 2.5},
        bounds={"x": (0, None)},
    )
    models = {name: getattr(hb.models, name)() for name in hb.models.__all__}
    models |= {"forced": forced, "ring": ring, "expanded": copies.expand()}
    models["two species"] = hb.CopyNumberSystem({"m": 2, "p": "3*m"}, {"p": "p"}, omega=7)
    models |= {"qss": hb.qss(gene), "long qss": hb.qss(ring), "mean field": hb.mean_field(ring)}
    models |= {"pair": hb.langevin(gene), "simplex": hb.langevin(ring)}
    models |= {"spin": hb.langevin(hb.models.ion_channels(), "spin"), "twice": hb.qss(copies.expand())}
    models["shared noise"] = hb.HybridSystem({"x": "-x", "y": "-y"}, noise=[{"x": 1, "y": "x"}])
    models["limit"] = hb.HybridSystem({"x": "0.1*(x + 55)/(1 - exp(-(x + 55)/10)) - sin(x)/x"})
    grid, well = {"x": (0, 1, 20)}, hb.HybridSystem({"x": "x - x**3", "y": "-y"}, diffusion={"x": 1, "y": 1})
    return models | {
        "paths": hb.simulate(gene, 0.5, [0, 1], paths=5, seed=1),
        "path": hb.sample_path(copies, 0.5, 0.1, seed=1, points=5),
        "passages": hb.passage_times(gene, 0.5, 0.6, t_max=1, paths=5, seed=1),
        "escape": hb.rare_escape(gene.with_params(eps=0.05), 0.034, 0.6, paths=500, seed=1),
        "event": hb.Event("k", {"x": "x + exponential()"}),
        "density": hb.solve_density(hb.models.gene(), lambda x: x * (1 - x), [0.5, 1], grid),
        "stationary": hb.stationary_density(hb.models.gene(), grid),
        "fixed point": hb.fixed_points(gene, {"x": (0, 1)})[0],
        "mode": hb.principal_mode(gene, 0.3, 0.1),
        "saddle": hb.saddle_point(gene, 0.3, 0.1),
        "least action": hb.least_action_path(well, (-1, 0), (0, 0)),
        "moments": hb.moments.exact(hb.models.gene(), 0.5, [1]),
        "spin matrices": hb.operators.spin_matrices(),
        "quadrature": hb.operators.quadrature(),
        "coordinates": hb.actions.coordinates(gene),
        "slider": hb.figures.Slider(0, 1, 0.5),
    }


def contents(item):
    """What a user can read from a model or a result, as plain values."""
    if isinstance(item, hb.RareEscape):
        return {"estimate": (item.time, item.error, item.seed), "paths": list(map(contents, item.paths))}
    if not isinstance(item, hb.HybridSystem | hb.CopyNumberSystem):
        names = (name for name in dir(item) if name[0] != "_")
        return {name: getattr(item, name) for name in names if not callable(getattr(item, name))}
    flow = item.expand() if isinstance(item, hb.CopyNumberSystem) else item
    values = {**dict.fromkeys([*item.variables, "t"], PROBE), **flow.params, "eps": flow.eps}
    point = {flow.symbols[name]: sp.Float(value) for name, value in values.items()}
    formulas = [*flow.rates.values()]
    formulas += [f for n in range(flow.states) for f in (*flow.drift(n), *flow.diffusion(n))]
    return {
        "variables": item.variables,
        "params": dict(item.params),
        "bounds": flow.bounds,
        "switches": list(item.rates),
        "formulas": np.array([float(formula.xreplace(point).evalf()) for formula in formulas]),
    }


def assignment_cells(file):
    """What nbgrader matches a student's copy by: each cell's name, kind and points."""
    cells = json.loads(file.read_text(encoding="utf-8"))["cells"]
    tagged = [(cell, tags) for cell in cells if (tags := cell["metadata"].get("nbgrader"))]
    return [
        f"{cell['id']} {tags['grade_id']} {cell['cell_type']} {tags.get('points')}" for cell, tags in tagged
    ]


def chapter_code():
    """The code cells of each chapter."""
    files = sorted(NOTEBOOKS.glob("*.ipynb"))
    cells = {file.stem: json.loads(file.read_text(encoding="utf-8"))["cells"] for file in files}
    return {
        name: ["".join(c["source"]) for c in own if c["cell_type"] == "code"] for name, own in cells.items()
    }


if __name__ == "__main__":
    folder = RELEASES / sys.argv[1]
    folder.mkdir(parents=True)
    rows = (f"{json.dumps(name)}: {json.dumps(signature(name))}" for name in public_names())
    (folder / "signatures.json").write_text("{\n" + ",\n".join(rows) + "\n}\n", encoding="utf-8")
    stored = {name: (pickle.dumps(item), contents(item)) for name, item in examples().items()}
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    handed_out = sorted(NOTEBOOKS.glob("assignments/*.ipynb"))
    cells = {file.stem: assignment_cells(file) for file in handed_out}
    (folder / "assignments.json").write_text(json.dumps(cells, indent=1) + "\n", encoding="utf-8")
    (folder / "chapters.json").write_text(json.dumps(chapter_code(), indent=1) + "\n", encoding="utf-8")
