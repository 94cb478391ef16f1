"""Adapts nbval to our notebooks. pyproject.toml loads it, since no conftest.py lies above them."""

import os
from pathlib import Path

import nbformat
import pytest
from nbval.plugin import IPyNbCell, IPyNbFile

TESTS = Path(__file__).parent
ASSIGNMENTS = TESTS.parent / "notebooks" / "assignments"

# Kernels and subprocesses inherit these.
os.environ["TQDM_DISABLE"] = "1"  # whether a progress bar appears depends on the machine's speed
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # pytest's workers already fill the cores


def pytest_ignore_collect(collection_path):
    """The students' blank assignments are meant to fail."""
    return True if collection_path.parent == ASSIGNMENTS and collection_path.suffix == ".ipynb" else None


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """After a chapter's last cell, move its controls in the kernel that nbval still has open."""
    report = yield
    if isinstance(collector, IPyNbFile) and any("explore(" in item.cell.source for item in report.result):
        cell = nbformat.v4.new_code_cell(
            f"__import__('runpy').run_path({str(TESTS / 'move_controls.py')!r})['move_every_control']()",
            execution_count=1,  # or nbval would not compare the output, which must be empty
        )
        options = {"check": True, "check_exception": False, "skip": False}
        report.result.append(
            IPyNbCell.from_parent(
                collector, name="controls", cell_num=len(report.result), cell=cell, options=options
            )
        )
    return report
