"""Run the notebooks, each in a new kernel and an empty folder, and store what they show."""

import argparse
import re
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

FOLDER = Path(__file__).parent
_WIDGET = "application/vnd.jupyter.widget-view+json"
_PLACE = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def run(path: Path, reduced: bool = False) -> nbformat.NotebookNode:
    """`reduced` adds the code of the metadata "reduced" to the cell that is tagged "parameters"."""
    notebook = nbformat.read(path, as_version=4)
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    cell.source += f"\n{notebook.metadata.reduced}" * reduced
    with tempfile.TemporaryDirectory() as folder:
        sockets = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        options = {"record_timing": False, "coalesce_streams": True, "store_widget_state": False}
        NotebookClient(notebook, timeout=1800, config=sockets, **options).execute(cwd=folder)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # A progress bar needs its kernel, and a warning's place is a temporary file.
        cell.outputs = [output for output in cell.outputs if _WIDGET not in output.get("data", ())]
        for output in (output for output in cell.outputs if output.output_type == "stream"):
            output.text = _PLACE.sub(r"\1", output.text)
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", help="of the notebooks (default: all)")
    for number in parser.parse_args().numbers or ["*"]:
        for path in sorted(FOLDER.glob(f"{number}-*.ipynb")):
            began = time.perf_counter()
            nbformat.write(run(path), path)
            print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
