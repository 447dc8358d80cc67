"""Compilations kept on disk. A function that is jitted anew stands for one in a new process."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hawkes_ppl as hp
from hawkes_ppl.numerics.compilation import disk_cache, executables
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.platform import chosen_form

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="the cache needs file owners")

X = np.arange(3, dtype=np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HAWKES_PPL_CACHE", str(tmp_path))
    monkeypatch.delenv("HAWKES_PPL_NO_COMPILE_CACHE", raising=False)
    return tmp_path / "executables"


@pytest.fixture
def work():
    """The compilations and the loads, in order."""
    seen = []

    def listen(event, seconds, **details):
        if event == executables.LOAD_EVENT:
            seen.append("load")
        elif event.endswith("backend_compile_duration"):
            seen.append("compile")

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def double_anew():
    assert_array_equal(persistent_jit(lambda x: 2 * x)(X), [0, 2, 4])


def test_a_program_is_compiled_once_and_then_loaded(work, folder):
    settings = dict(jax.config.values), dict(os.environ)
    for _ in range(2):
        scaled = persistent_jit(lambda by, tree: {"y": by * tree["x"][0]}, static_argnums=0)
        for x in (X, X + 1, jax.device_put(X)):
            assert_array_equal(scaled(3, {"x": [x]})["y"], 3 * np.asarray(x))
    assert work == ["compile", "load"]
    assert len(list(folder.iterdir())) == 1
    assert settings == (jax.config.values, os.environ)


def test_an_edit_to_one_entry_of_a_large_constant_is_another_program():
    for middle in (1, 2):
        table = np.arange(100_000, dtype=np.float32)
        table[50_000] = middle
        assert persistent_jit(lambda k, table=table: jnp.asarray(table)[k])(50_000) == middle


def test_a_program_with_a_large_constant_and_ignored_arguments_is_loaded(work):
    table = np.arange(100_000, dtype=np.float32)
    for _ in range(2):
        look_up = persistent_jit(lambda a, b, k, c, x: jnp.asarray(table)[k] + x)
        assert_array_equal(look_up(X, X, 7, X, X + 1), X + 8)
    assert work == ["compile", "load"]


def test_programs_that_differ_only_in_the_argument_they_ignore_are_kept_apart():
    assert_array_equal(persistent_jit(lambda a, b: a + 1)(X, -X), X + 1)
    assert_array_equal(persistent_jit(lambda a, b: b + 1)(X, -X), 1 - X)


def test_results_have_the_types_that_jit_gives():
    def function(by, x):
        return x * by

    kept = persistent_jit(function, static_argnums=0)
    plain = jax.jit(function, static_argnums=0)
    for wide in (False, True):
        for arguments in [(1, 2), (1.0, 2), (1, 2.0), (1, np.float32(2)), (1, np.arange(2.0))]:
            with jax.enable_x64(wide):
                assert jax.typeof(kept(*arguments)) == jax.typeof(plain(*arguments))


def test_the_form_of_the_recursions_selects_the_program():
    is_parallel = persistent_jit(lambda: jnp.asarray(chosen_form() == "parallel"))
    for form in ("parallel", "sequential", "parallel"):
        with hp.recursions(form):
            assert is_parallel() == (form == "parallel")


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_min_max=false"),
        lambda patch: patch.setattr(executables.jaxlib, "__version__", "0.0"),
        lambda patch: patch.setattr(executables, "_processor", lambda: ["another"]),
    ],
)
def test_another_compiler_or_processor_compiles_again(change, work, monkeypatch):
    double_anew()
    change(monkeypatch)
    double_anew()
    assert work == ["compile", "compile"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(
            path.read_bytes()[:200] + b"damage" + path.read_bytes()[206:]
        ),
        lambda path: disk_cache.write(path.stem, b"no executable"),
        lambda path: path.chmod(0o666),
    ],
)
def test_a_bad_entry_is_replaced(damage, work, folder, capfd):
    double_anew()
    damage(*folder.iterdir())
    double_anew()
    double_anew()
    assert work == ["compile", "compile", "load"]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("fault", ["group", "others", "owner", "off"])
def test_a_folder_is_not_used_unless_it_is_private_and_allowed(fault, work, folder, monkeypatch):
    double_anew()
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    elif fault == "off":
        monkeypatch.setenv("HAWKES_PPL_NO_COMPILE_CACHE", "1")
    else:
        folder.chmod(0o770 if fault == "group" else 0o707)
    double_anew()
    persistent_jit(lambda x: 3 * x)(X)
    assert work == ["compile"] * 3
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_folder_that_takes_no_writes_still_serves(code, work, folder, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(code, os.strerror(code))

    double_anew()
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    double_anew()
    assert_array_equal(persistent_jit(lambda x: 3 * x)(X), 3 * X)
    assert work == ["compile", "load", "compile"]
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.write_text("a file")
    double_anew()
    assert folder.read_text() == "a file"


def test_the_least_recently_used_entry_makes_space(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 3500)
    content = np.random.default_rng(0).bytes(1000)
    for age, key in enumerate("abc"):
        disk_cache.write(key, content)
        os.utime(folder / f"{key}.xla", (age, age))
    assert disk_cache.read("a") == content
    disk_cache.write("d", content)
    disk_cache.write("too large", np.random.default_rng(1).bytes(4000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d"]


def test_threads_share_one_compilation(work):
    shifted = persistent_jit(lambda x, by: x + by)
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda by: shifted(X, by), range(32)))
    assert_array_equal(found, X + np.arange(32)[:, None])
    assert work == ["compile"]


def test_clearing_jaxs_caches_releases_the_executable(work):
    double = persistent_jit(lambda x: 2 * x)
    double(X)
    live = len(jax.devices()[0].client.live_executables())
    jax.clear_caches()
    assert len(jax.devices()[0].client.live_executables()) < live
    double(X)
    assert work == ["compile", "load"]


def test_transformations_keywords_and_callbacks_are_left_to_jit(folder):
    square = persistent_jit(lambda x: x * x)
    seen = []
    assert_array_equal(jax.vmap(jax.grad(square))(X), 2 * X)
    assert_array_equal(jax.jit(lambda y: y + square(X))(1), X * X + 1)
    assert_array_equal(square(x=X), X * X)
    assert "multiply" in jax.export.export(square)(X).mlir_module()
    persistent_jit(lambda x: jax.debug.callback(seen.append, x))(1)
    jax.effects_barrier()
    assert seen == [1]
    assert not folder.exists()
    with pytest.raises(TypeError, match="abstract array"):
        square("text")


ON_DEVICES = """
import jax, numpy as np
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
first, second = jax.devices()
halves = jax.NamedSharding(jax.sharding.Mesh([first, second], "x"), jax.P("x"))
for _ in range(2):
    double, x = persistent_jit(lambda x: 2 * x), np.arange(4)
    for home in (first, second, halves):
        placed = jax.device_put(x, home)
        assert double(placed).devices() == placed.devices()
        assert double(placed).tolist() == [0, 2, 4, 6]
    for device in (first, second):
        with jax.default_device(device):
            assert double(x).devices() == {device} and not double(x).committed
"""


@pytest.mark.slow
def test_results_stay_on_the_devices_of_their_arguments(folder):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_DEVICES], env=os.environ | flags, check=True)
    assert len(list(folder.iterdir())) == 4  # two devices, committed or not


FIT = """
import sys, jax, hawkes_ppl as hp
def listen(event, seconds, **details):
    if event.endswith("backend_compile_duration"):
        print("compiled", details["fun_name"])
jax.monitoring.register_event_duration_secs_listener(listen)
types = [k % int(sys.argv[1]) for k in range(300)]
events = hp.Events([k**1.5 % 97 for k in range(300)], types)
fit = hp.fit(hp.Hawkes(), events, method=sys.argv[2] or None)
print([draws.sum().hex() for draws in fit.draws.values()])
"""


@pytest.mark.slow
@pytest.mark.parametrize("call", [("2", ""), pytest.param(("1", "imh"), marks=pytest.mark.long)])
def test_a_second_process_compiles_nothing_and_gives_the_same_draws(call):
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", FIT, *call],
            env=os.environ | {"PYTHONHASHSEED": order},
            text=True,
        ).splitlines()
        for order in "12"
    )
    assert any("_chunk" in line for line in first)
    assert second == first[-1:]
