"""The catalogue's scripts run in their quick form, and print every comparison that they should."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "published"),
    [
        ("models/marked-hawkes/reproduce.py", ["12492", "249891", "6.5367", "0.2%"]),
        ("models/bivariate-hawkes/reproduce.py", ["0.5618", "0.1526"]),
        ("models/graph-hawkes/reproduce.py", ["0.0152", "0.2806", "Section 5.2"]),
        ("models/graph-hawkes/default.py", ["no option", "coverage", "on a new edge"]),
        ("models/switching-hawkes/reproduce.py", ["1.955", "1.391", "Appendix C.1"]),
        ("models/missing-data/reproduce.py", ["1.02725", "4 hidden, penalty 10"]),
    ],
)
@pytest.mark.long
def test_the_quick_form_prints_the_published_figures_beside_ours(
    script, published, tmp_path, request
):
    if "marked" not in script and "bivariate" not in script:
        request.getfixturevalue("data_folder")
    command = [sys.executable, ROOT / script, "--quick"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert all(figure in done.stdout for figure in published)
    assert "nan" not in done.stdout
