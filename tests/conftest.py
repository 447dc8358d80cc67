import jax
import numpyro.distributions as dist
import pytest

import hawkes_ppl as hp
from hawkes_ppl.models.linear.model import LinearHawkes
from hawkes_ppl.numerics.compilation.executables import LOAD_EVENT
from tests.oracles.linear import TWO_TYPES


@pytest.fixture(autouse=True)
def _no_log_of_progress(monkeypatch):
    """Keep what a command prints independent of the machine's speed."""
    monkeypatch.setattr("hawkes_ppl.progress._LOG_SECONDS", 3600)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation, or each load of one from the disk."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration") or event == LOAD_EVENT:
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def other_defaults(monkeypatch):
    """Change the default priors as a later release might, but so far that any draw shows it."""

    def changed(released):
        def default_priors(self, sequences):
            priors = released(self, sequences)
            tiny = dist.LogNormal(-9.0, 0.1)
            return priors | {n: tiny for n in ("branching", "K", "source_jump") if n in priors}

        default_priors.__module__ = released.__module__
        return default_priors

    for family in (LinearHawkes, hp.ETAS, hp.GraphHawkes):
        monkeypatch.setattr(family, "default_priors", changed(family.default_priors))


@pytest.fixture(scope="session")
def two_types():
    return hp.simulate(hp.Hawkes(), TWO_TYPES, end=1500, seed=1, labels=["buy", "sell"])


@pytest.fixture(scope="session")
def earthquakes(data_folder):
    return hp.read_events(data_folder / "landers-earthquakes.csv", time="time")


@pytest.fixture(scope="session")
def orders(data_folder):
    path = data_folder / "intc-orders-train.csv"
    return hp.read_events(path, time="time", type="type", start=0, end=59_549)


@pytest.fixture(scope="session")
def homicides(data_folder):
    return hp.read_events(data_folder / "chicago-homicides.csv", time="time", start=0, end=11_322)


@pytest.fixture(scope="session")
def emails(data_folder):
    columns = {"time": "time", "source": "source", "destination": "destination"}
    return hp.read_events(data_folder / "enron.csv", **columns, labels=range(184))


@pytest.fixture(scope="session")
def switching_data(data_folder):
    options = {"time": "time", "type": "type", "state": "state", "start": 0, "end": 2000}
    paths = [data_folder / f"switching-simulated-{part}.csv" for part in ("train", "test")]
    return [hp.read_events(path, **options, initial_state=0) for path in paths]
