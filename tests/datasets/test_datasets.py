import functools
import http.server
import shutil
import threading

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hawkes_ppl as hp


@pytest.fixture
def served(data_folder, tmp_path, monkeypatch):
    """A folder with the published files, which a local server offers in place of their home."""
    folder = tmp_path / "served"
    shutil.copytree(data_folder / "upstream", folder, copy_function=shutil.copyfile)
    folder.chmod(0o700)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.delenv("HAWKES_PPL_DATA")
        monkeypatch.setenv("HAWKES_PPL_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("HAWKES_PPL_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


@pytest.mark.slow
def test_downloads_give_the_tidied_tables(served, data_folder, emails):
    window = {"time": "time", "start": 0}
    book = {"type": "type", "state": "state", **window}
    orders = hp.read_events(data_folder / "intc-orders-train.csv", end=59_549, **book)
    later = hp.read_events(data_folder / "intc-orders-test.csv", end=29_930, **book)
    quakes = pd.read_csv(data_folder / "landers-earthquakes.csv")
    marks = {"magnitudes": quakes["magnitude"], "locations": quakes}
    earthquakes = hp.Events(quakes["time"], states=(quakes["magnitude"] >= 4) * 1, **marks)
    areas = {"type": "area", "labels": range(77), "end": 11_322}
    homicides = hp.read_events(data_folder / "chicago-homicides.csv", **areas, **window)
    found = [hp.datasets.earthquakes(), hp.datasets.enron(), *hp.datasets.order_book()]
    for ours, theirs in zip(
        [*found, hp.datasets.chicago()],
        [earthquakes, emails, orders, later, homicides],
        strict=True,
    ):
        assert (ours.start, ours.end, ours.labels) == (theirs.start, theirs.end, theirs.labels)
        assert_array_equal(ours.times, theirs.times)
        assert ours.to_frame().equals(theirs.to_frame())


def test_the_cache_serves_a_file_that_has_gone(served):
    first = hp.datasets.chicago()
    (served / "icpsr.txt").unlink()
    assert_array_equal(hp.datasets.chicago().times, first.times)


def test_a_corrupt_or_missing_download_is_an_error_and_is_not_kept(served, tmp_path):
    (served / "icpsr.txt").write_text("1\n")
    with pytest.raises(OSError, match=r"checksum is wrong.*HAWKES_PPL_DATA"):
        hp.datasets.chicago()
    assert not list((tmp_path / "cache").iterdir())
    (served / "icpsr.txt").unlink()
    with pytest.raises(OSError, match=r"404.*HAWKES_PPL_DATA"):
        hp.datasets.chicago()


def test_a_local_folder_needs_no_network_and_is_checked_too(served, tmp_path, monkeypatch):
    monkeypatch.setenv("HAWKES_PPL_DATA", str(served))
    assert len(hp.datasets.chicago()) == 2195
    assert not (tmp_path / "cache").exists()
    (served / "icpsr.txt").write_text("1\n")
    with pytest.raises(OSError, match="not the published file"):
        hp.datasets.chicago()
    (served / "icpsr.txt").unlink()
    with pytest.raises(FileNotFoundError, match=r"has no icpsr\.txt"):
        hp.datasets.chicago()


def test_the_epidemics_are_the_tidied_tables(served, data_folder):
    for ours, file in (
        (hp.datasets.italy(), "italy-covid"),
        (hp.datasets.measles(), "measles-counts"),
    ):
        table = pd.read_csv(data_folder / f"{file}.csv", index_col=0, parse_dates=True)
        assert_array_equal(ours._counts(), table)
        assert_array_equal(ours.calendar(ours._edges()[:-1]), table.index)
    districts = pd.read_csv(data_folder / "measles-districts.csv", index_col=0)
    pd.testing.assert_frame_equal(
        hp.datasets.measles_districts(), districts, check_index_type=False
    )
    assert hp.datasets.measles().labels == tuple(districts.index)
