import pickle
import subprocess
import sys

import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from tests.oracles import linear as oracles


@pytest.fixture(scope="module")
def posterior(two_types):
    model = hp.Hawkes(decay="shared", mask=[[1, 0], [1, 1]], fixed={"baseline": [0.6, 0.3]})
    return hp.fit(model, two_types)


def test_arviz_reads_the_posterior_with_its_labels(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    for idata in (posterior.idata, az.from_netcdf(tmp_path / "fit.nc")):
        branching = idata.posterior["branching"]
        assert branching.dims == ("chain", "draw", "target", "source")
        assert np.all(branching.sel(target="buy", source="sell") == 0)
        assert_allclose(branching.mean(("chain", "draw")), posterior.params["branching"])
        assert idata.sample_stats["diverging"].shape == (4, 1000)
        assert idata.constant_data["baseline"].sel(target="sell") == 0.3
    theirs = az.summary(posterior.idata, var_names=["decay"], round_to="none").loc["decay"]
    ours = posterior.summary().loc["decay"]
    for column in ("mean", "ess_bulk", "r_hat"):
        assert float(theirs[column]) == pytest.approx(ours[column])


def test_the_summary_names_target_and_source_of_what_was_estimated(posterior):
    assert posterior.summary().index.tolist() == [
        "branching[target=buy, source=buy]",
        "branching[target=sell, source=buy]",
        "branching[target=sell, source=sell]",
        "decay",
    ]


def test_a_fit_pickles(posterior):
    copy = pickle.loads(pickle.dumps(posterior))
    assert_array_equal(copy.draws["decay"], posterior.draws["decay"])
    assert copy.log_likelihood() == posterior.log_likelihood()


def test_text_and_html_show_the_estimates_and_keep_labels_as_text(two_types):
    events = hp.Events(two_types.times, np.array(["<script>", "b"])[two_types.types])
    fit = hp.fit(hp.Hawkes(), events, method="mle")
    for shown in (repr(fit), fit._repr_html_()):
        assert f"{fit.params['decay'][0, 1]:.4g}" in shown
        assert f"{len(events):,} events of 2 types" in shown
    assert "<script>" not in fit._repr_html_()
    assert "target=&lt;script&gt;, source=b" in fit._repr_html_()


def test_held_out_events_are_matched_by_label(two_types, float64):
    fit = hp.fit(hp.Hawkes(), two_types, method="mle")
    only_sells = hp.Events([1.0, 1.5], ["sell", "sell"], start=0)
    expected = oracles.log_likelihood(
        fit.params, [hp.Events([1.0, 1.5], [1, 1], start=0, labels=[0, 1])]
    )
    assert fit.log_likelihood(only_sells) == pytest.approx(float(expected), rel=1e-12)
    with pytest.raises(ValueError, match="label 'hold'"):
        fit.log_likelihood(hp.Events([1.0], ["hold"]))


def test_held_out_events_in_another_unit_are_refused(two_types):
    fit = hp.fit(hp.Hawkes(), hp.Events(two_types.times, unit="day"), method="mle")
    with pytest.raises(ValueError, match="unit='day'"):
        fit.log_likelihood(hp.Events([1, 2], unit="hour"))


def test_p_values_are_the_integrals_since_the_last_event_of_the_type(two_types, float64):
    fit = hp.fit(hp.Hawkes(), hp.Events(two_types.times, two_types.types), method="mle")
    sequences = oracles.awkward_sequences(2)[:2]
    expected = []
    for events in sequences:
        times, types = oracles.past_and_present(events)
        for k in range(len(times) - len(events), len(times)):
            since = np.r_[times[0], times[:k][types[:k] == types[k]]][-1]
            expected.append(oracles.integral(fit.params, events, since, times[k])[types[k]])
    found = fit.residuals(sequences)
    assert_allclose(found.p_values, np.exp(-np.array(expected)), rtol=1e-10)
    after_start = np.concatenate([events.times > 0 for events in sequences])
    assert found.ks == pytest.approx(stats.kstest(found.p_values[after_start], "uniform").statistic)


@pytest.mark.filterwarnings("ignore:The time scale of")
def test_an_explosive_estimate_warns():
    events = hp.simulate(hp.Hawkes(), {"baseline": 1, "branching": 1.3, "decay": 1}, end=18)
    with pytest.warns(hp.FitWarning, match="not stationary"):
        hp.fit(hp.Hawkes(), events, method="mle")


def test_coarse_rounding_gets_a_warning_and_a_finite_decay(two_types):
    assert not hp.fit(hp.Hawkes(), hp.Events(two_types.times.round(3)), method="mle").notes
    with pytest.warns(hp.FitWarning, match=r"rounded to 0\.1.*resolution=0\.1 "):
        coarse = hp.fit(hp.Hawkes(), hp.Events(two_types.times.round(1)), method="mle")
    assert coarse.params["decay"] < 20


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (hp.Events([1, 2]), {"method": "bfgs"}, "Unknown method 'bfgs'. Choose from 'collapsed'"),
        (hp.Events([1, 2]), {"num_samples": 0}, "num_samples must be"),
        (hp.Events([1, 2]), {"warmup": 5}, "collapsed has no option 'warmup'"),
        (hp.Events([1, 2]), {"seed": "x"}, "seed must be"),
        (hp.Events([1, 2]), {"init": {"decay": -1}}, r"init\['decay'\] must be"),
        (hp.Events([1, 1]), {}, "window has no length"),
        (np.array([1.0, 2.0]), {}, "Use hp.Events"),
        ([], {}, "list of sequences is empty"),
    ],
)
def test_bad_calls_name_their_cause(events, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hp.fit(hp.Hawkes(), events, **options)


def test_importing_makes_no_array_and_a_fit_leaves_the_precision_alone():
    script = """
import hawkes_ppl as hp, jax
assert not jax.live_arrays()
fit = hp.fit(hp.Hawkes(), hp.Events([0, 1, 1.1, 5, 9]), method="mle")
print(fit.params["decay"].dtype, jax.numpy.zeros(1).dtype)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["float64", "float32"], done.stderr
