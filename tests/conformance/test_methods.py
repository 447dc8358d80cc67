"""Every method of every model finds a fit as good as the truth, and gives a whole result."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.models.parameters import each_draw
from tests.zoo import CASES, MODELS, RUNS, data_of, methods_of

SHORT = {"num_chains": 2, "num_warmup": 150, "num_samples": 150}
SETTINGS = {
    "mcem": {"num_steps": 60},
    "adam": {"num_steps": 600},
    "imh": SHORT | {"num_samples": 600},
}
QUICK = [("self-correcting", method) for method in ("mle", "adam", "nuts")]


def marks_of(name, method):
    """Samplers take long to compile, so most second choices, and some first, are long tests."""
    rare = method in ("nuts", "imh", "gibbs", "metropolis") and method != methods_of(name)[0]
    rare |= name in ("hidden", "latent jumps", "pooled", "covariates", "periodic") and method in (
        "gibbs",
        "collapsed",
    )
    slow = [pytest.mark.slow] * ((name, method) not in QUICK)
    return slow + [pytest.mark.long] * (rare and name != "exponential" and bool(slow))


def median_score(fit):
    draws = each_draw(fit._some_draws(21, fit._sequences))
    return np.median([hp.log_likelihood(fit.model, draw, fit.events) for draw in draws])


@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")  # the runs are short
@pytest.mark.parametrize(("name", "method"), [pytest.param(*x, marks=marks_of(*x)) for x in RUNS])
def test_the_fit_explains_its_data_and_is_saved_whole(name, method, tmp_path):
    model = MODELS[name]
    events = data_of(name)
    fit = hp.fit(model, events, method=method, **SETTINGS.get(method, SHORT))
    score = fit.log_likelihood()
    table = fit.summary()
    assert np.isfinite(table.iloc[:, 0].drop("branching_ratio", errors="ignore")).all()

    # By Wilks, twice a maximum's gain over the truth is χ². A typical draw gives as much back.
    # The switching model's posterior is a curved ridge here, and its mean lies off that ridge.
    typical = median_score(fit) if name == "switching" else score
    gain = typical - hp.log_likelihood(*CASES.get(name, CASES["exponential"]), events)
    most = stats.chi2.isf(1e-4, sum(map(np.size, fit.params.values()))) / 2
    assert (
        (-0.1 if method in ("mle", "em", "adam") and name != "switching" else -most) < gain < most
    )

    assert set(fit.idata.posterior.data_vars) <= set(fit.params)
    fit.save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc", model_class=type(model))
    assert loaded.summary().equals(table)
    assert loaded.log_likelihood() == score
    again = hp.fit(model, events, method=method, **SETTINGS.get(method, SHORT))
    for parameter, draws in fit.draws.items():
        assert_array_equal(again.draws[parameter], draws)
