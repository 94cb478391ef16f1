"""Generate the students' assignments from their sources: python tests/refresh_assignments.py"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ASSIGNMENTS = Path(__file__).parents[1] / "notebooks" / "assignments"


def nbgrader(course, *arguments):
    run = subprocess.run(
        [sys.executable, "-m", "nbgrader", *arguments], cwd=course, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def release(course):
    """Have nbgrader make the student versions, and return their files."""
    nbgrader(course, "generate_assignment", "*")
    return sorted(course.glob("release/*/*.ipynb"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(ASSIGNMENTS / "source", Path(scratch, "source"))
        shutil.copy(ASSIGNMENTS / "nbgrader_config.py", scratch)
        for file in release(Path(scratch)):
            shutil.copyfile(file, ASSIGNMENTS / file.name)
