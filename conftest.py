"""Fixtures for the tests and for the examples in docstrings."""

import os
from pathlib import Path

import numpyro  # noqa: F401  # before ArviZ 1.x, whose lazy import of it breaks those of its parts
import pytest

import hawkes_ppl as hp
from hawkes_ppl.inference.runtime.compilations import release_compilations


@pytest.fixture(autouse=True)
def _examples_know_hp(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace["hp"] = hp


@pytest.fixture(autouse=True)
def _room_to_compile() -> None:
    release_compilations(0.5)  # sooner than a fit would, so not while a test counts compilations


@pytest.fixture(autouse=True, scope="session")
def _a_cache_of_its_own(tmp_path_factory: pytest.TempPathFactory) -> None:
    os.environ["HAWKES_PPL_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def data_folder() -> Path:
    folder = os.environ.get("HAWKES_PPL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HAWKES_PPL_DATA does not name a folder with the reference data")
    return Path(folder)
