"""One progress bar, for terminals and for Jupyter."""

import sys
import warnings
from contextlib import AbstractContextManager
from typing import Any


def progress_bar(total: int | None, label: str, show: bool | None) -> AbstractContextManager[Any]:
    """Return a bar on standard error. By default it shows only in a terminal or in Jupyter."""
    with warnings.catch_warnings(action="ignore"):  # without ipywidgets, tqdm falls back to text
        from tqdm.auto import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        return _Silent()
    # A bar with no total is a passing status, and quick work needs none.
    return tqdm(total=total, desc=label, leave=total is not None, delay=0 if total else 1)


class _Silent(AbstractContextManager["_Silent"]):
    total: int | None = None

    def __exit__(self, *error: object) -> None:
        return None

    def update(self, count: int = 1) -> None:
        """Show nothing."""

    def set_description(self, label: str, refresh: bool = True) -> None:
        """Show nothing."""
