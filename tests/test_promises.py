"""Programs written against a release keep working, and what it stored still opens."""

import json
import pickle
import subprocess
import sys

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from record_release import RELEASES, chapter_code, contents, find, signature

import hybridnb as hb

SIGNATURES = {
    f"{file.parent.name} {name}": (name, arguments)
    for file in sorted(RELEASES.glob("*/signatures.json"))
    for name, arguments in json.loads(file.read_text(encoding="utf-8")).items()
}
STORED = {
    f"{file.parent.name} {name}": entry
    for file in sorted(RELEASES.glob("*/objects.pickle"))
    for name, entry in pickle.loads(file.read_bytes()).items()
}
MODELS = [label for label, (_, released) in STORED.items() if "formulas" in released]
PRESENT_CHAPTERS = list(chapter_code().values())  # nbval runs these
EARLIER_CHAPTERS = {
    f"{file.parent.name} {name}": cells
    for file in sorted(RELEASES.glob("*/chapters.json"))
    for name, cells in json.loads(file.read_text(encoding="utf-8")).items()
    if cells not in PRESENT_CHAPTERS
}
STRICT = """
import warnings, hybridnb
warnings.simplefilter("error", UserWarning)
warnings.simplefilter("error", hybridnb.AccuracyWarning)
"""


@pytest.mark.parametrize("label", SIGNATURES)
def test_a_released_call_still_binds(label):
    name, released = SIGNATURES[label]
    find(name)
    if released is None:
        return
    now = signature(name)
    positional = [argument for argument in released if argument[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert [argument for argument in released if argument not in now] == []
    assert all(argument[2] is not None for argument in now if argument not in released)


@pytest.mark.parametrize("label", STORED)
def test_a_stored_object_opens_whole(label):
    stored, released = STORED[label]
    item = pickle.loads(stored)
    now = contents(pickle.loads(pickle.dumps(item)))
    for name, value in released.items():
        if name == "formulas":
            np.testing.assert_allclose(now[name], value, rtol=1e-12, atol=1e-15)
        else:
            np.testing.assert_equal(now[name], value)
    assert repr(item)


@pytest.mark.parametrize("label", MODELS)
def test_a_stored_model_still_runs(label):
    model = pickle.loads(STORED[label][0])
    assert model._repr_latex_()
    changed = model.with_params(eps=0.5)
    assert (changed.eps, changed.variables) == (0.5, model.variables)
    start = np.full(len(model.variables), 0.125)
    assert np.isfinite(hb.simulate(model, start, [0.01], seed=1).x).all()


@pytest.mark.parametrize("label", ["0.1.0 long qss", "0.1.0 quadrature"])
def test_a_stored_object_opens_before_the_package_is_imported(label):
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__module__)"
    assert b"hybridnb" in subprocess.check_output([sys.executable, "-c", code], input=STORED[label][0])


@pytest.mark.slow
@pytest.mark.parametrize("label", EARLIER_CHAPTERS)
def test_a_released_chapter_still_runs_with_no_warning(label, tmp_path):
    cells = [nbformat.v4.new_code_cell(code) for code in (STRICT, *EARLIER_CHAPTERS[label])]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, kernel_name="python3", resources={"metadata": {"path": tmp_path}}).execute()
    assert all(cell.execution_count for cell in notebook.cells)
