"""Cascades: a first event that is given, no baseline, and a final size."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import hawkes_ppl as hp
from hawkes_ppl.cli import main
from tests.zoo import fit_at

MODEL = hp.Hawkes(fixed={"baseline": 0})
TIMES = np.array([0, 0.3, 0.5, 1.4, 1.5, 3])


def by_definition(branching, decay):
    rates = [
        branching * decay * np.exp(-decay * (t - TIMES[:k])).sum() for k, t in enumerate(TIMES)
    ]
    return np.log(rates[1:]).sum() - branching * np.sum(1 - np.exp(-decay * (20 - TIMES)))


def test_one_cascade_is_fitted_given_its_first_event(tmp_path):
    fit = hp.fit(MODEL, hp.Events(TIMES, start=0, end=20), method="mle")
    best = optimize.minimize(lambda x: -by_definition(*np.exp(x)), [0, 0])
    assert fit.log_likelihood() == pytest.approx(-best.fun)
    assert fit.params["branching"].item() == pytest.approx(5 / 6, rel=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert hp.load(tmp_path / "fit.nc").log_likelihood() == fit.log_likelihood()


def test_many_cascades_give_their_branching_ratio():
    post = hp.Events([0.0])
    truth = {"branching": 0.7, "decay": 2.0}
    each = (hp.simulate(MODEL, truth, history=post, end=3, seed=k).times for k in range(300))
    fit = hp.fit(MODEL, [hp.Events([0, *times], end=3) for times in each], method="mle")
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.standard_errors[name]


def test_the_final_size_of_a_new_post_has_borels_distribution():
    found = fit_at(MODEL, {"branching": 0.8, "decay": 1}, hp.Events([0.0])).final_size(
        num_samples=20_000
    )
    sizes = np.arange(1, 2000)
    borel = np.cumsum(stats.poisson.pmf(sizes - 1, 0.8 * sizes) / sizes)
    assert found.iloc[0, :3].tolist() == [1, sizes[borel.searchsorted(0.5)], 1]
    assert found["upper"].item() == pytest.approx(sizes[borel.searchsorted(0.95)], abs=2)
    assert found["probability_ended"].item() == pytest.approx(np.exp(-0.8), abs=0.015)
    assert found["probability_endless"].item() == 0


@pytest.mark.parametrize("kernel", ["exponential", "power-law"])
def test_a_supercritical_cascade_ends_if_all_its_remaining_children_die_out(kernel):
    shape = {"decay": 1} if kernel == "exponential" else {"scale": 1, "exponent": 1.5}
    model = hp.Hawkes(kernel, fixed={"baseline": 0})
    fit = fit_at(model, {"branching": 1.3} | shape, hp.Events(TIMES[:3], end=1))
    ages = 1 - TIMES[:3]
    remaining = 1.3 * np.sum(np.exp(-ages) if "decay" in shape else (1 + ages) ** -0.5)
    survives = optimize.brentq(lambda x: 1 - np.exp(-1.3 * x) - x, 0.01, 1)
    found = fit.final_size(num_samples=4000, max_events=300)
    assert found["probability_endless"].item() == pytest.approx(
        1 - np.exp(-remaining * survives), abs=0.03
    )
    assert found["upper"].item() == np.inf


def test_an_aftershock_sequence_is_a_cascade_too():
    model = hp.ETAS(3.0, magnitude_step=0, fixed={"mu": 0})
    params = {"K": 0.01, "alpha": 1.0, "c": 0.1, "p": 1.5, "b": 1.0}
    events = hp.Events([0, 1], magnitudes=[6, 3], end=1)
    expected = 0.01 * np.e**3 * np.array([1.1**-1.5, 2 * (0.1**-0.5 - 1.1**-0.5)])
    assert hp.log_likelihood(model, params, events) == pytest.approx(
        np.log(expected[0]) - expected[1], rel=1e-4
    )
    remaining = 0.02 * (np.e**3 * 1.1**-0.5 + 0.1**-0.5)
    found = fit_at(model, params, events).final_size(num_samples=4000)
    assert found["probability_ended"].item() == pytest.approx(np.exp(-remaining), abs=0.03)


def test_a_fit_with_a_baseline_has_no_final_size():
    fit = fit_at(hp.Hawkes(), {"baseline": 1, "branching": 0.5, "decay": 1}, hp.Events(TIMES))
    with pytest.raises(ValueError, match="no final size"):
        fit.final_size()


def test_the_commands_fit_a_cascade_and_forecast_its_size(tmp_path, capsys):
    hp.Events(TIMES).to_csv(path := tmp_path / "posts.csv")
    options = ["--time", "time", "--end", "20", "--cascade", "--method", "mle"]
    assert main(["fit", str(path), *options, "--out", saved := str(tmp_path / "fit.nc")]) == 0
    capsys.readouterr()
    assert main(["forecast", saved, "--final-size", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cascades"][0]["median"] == 6
