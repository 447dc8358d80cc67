"""Fixtures for the tests and for the examples in docstrings."""

import os
from pathlib import Path

import numpyro  # noqa: F401  # before ArviZ 1.x, whose lazy import of it breaks those of its parts
import pytest

import hawkes_ppl as hp
from hawkes_ppl.inference.runtime.compilations import release_compilations


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the option by which CI takes the long tests in turns."""
    parser.addoption("--share", default="0/1", help="K/N runs every Nth test, from number K mod N")


@pytest.hookimpl(trylast=True)  # after the selection by markers
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Keep the share of the tests that `--share` names."""
    turn, num_turns = (int(number, 0) for number in config.getoption("share").split("/"))
    items[:] = items[turn % num_turns :: num_turns]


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
