import re

import pytest

pytest.importorskip("nbclient")
import nbformat

from notebooks.run import FOLDER, run

PATHS = sorted(FOLDER.glob("*.ipynb"))


def pictures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return sum("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("path", PATHS, ids=lambda p: p.stem)
def test_a_notebook_is_stored_as_one_whole_run_with_no_local_path(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook) > 0
    assert not re.findall(r"site-packages|ipykernel_\d", path.read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [pytest.param(p, marks=[pytest.mark.long] * (p.name[:2] != "1-"), id=p.stem) for p in PATHS],
)
def test_a_notebook_runs_at_a_reduced_size(path, request):
    if re.search(r"hp\.datasets|HAWKES_PPL_DATA", path.read_text()):
        request.getfixturevalue("data_folder")
    if "import csep" in path.read_text():
        pytest.importorskip("csep")
    assert pictures(run(path, reduced=True)) == pictures(nbformat.read(path, as_version=4))
