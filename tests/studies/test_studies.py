import numpy as np
import numpyro.distributions as dist
import pytest

import hawkes_ppl as hp
from tests.inference.test_protocol import EVENTS, Poisson

PRIORS = {"baseline": dist.Gamma(4, 4), "branching": dist.Gamma(3, 8), "decay": dist.Gamma(4, 2)}


class OwnModel(Poisson):
    speed = 1.0

    def simulate(self, params, window, rng, method, max_events):
        count = rng.poisson(self.speed * params["rate"][0] * window.end)
        return hp.Events(rng.uniform(0, window.end, count), start=0, end=window.end)


class WrongModel(OwnModel):
    speed = 1.5


@pytest.mark.long
def test_ranks_are_uniform_and_the_sampler_compiles_once(compilations):
    result = hp.calibrate(hp.Hawkes(priors=PRIORS), method="gibbs", end=100, num_replications=60)
    assert result.uniform
    assert result.ranks.columns.tolist() == ["baseline", "branching", "decay", "log_likelihood"]
    assert sum("_chunk" in name for name in compilations) == 1


@pytest.mark.long
@pytest.mark.parametrize("family", [OwnModel, WrongModel])
def test_calibration_judges_a_users_own_model(family):
    model = family(priors={"rate": dist.Gamma(3, 3)})
    result = hp.calibrate(model, end=20, num_replications=60, thin=4, num_warmup=60)
    assert result.uniform == (family is OwnModel)


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        ({"decay": PRIORS["decay"]}, {}, "Give 'baseline', 'branching' a prior"),
        (PRIORS | {"decay": dist.ImproperUniform(dist.constraints.positive, (), ())}, {}, "proper"),
        (PRIORS | {"branching": dist.Uniform(2, 3)}, {}, "Most data sets"),
        (PRIORS, {"method": "mle"}, "Unknown sampler 'mle'"),
    ],
)
def test_calibration_refuses_what_it_cannot_check(priors, options, message):
    with pytest.raises(ValueError, match=message):
        hp.calibrate(hp.Hawkes(priors=priors), num_replications=10, **options)


class WrongGibbs(Poisson):
    def methods(self, sequences):
        return ("nuts", "gibbs")

    def gibbs_scheme(self, sequences):
        block = hp.models.ConjugateBlock(
            "rate", lambda params, latent, data: (data[0] + 1, data[1])
        )
        return hp.models.Scheme((block,), self.prepare(sequences))


@pytest.mark.long
def test_a_comparison_tells_agreement_from_a_wrong_conditional_and_from_a_stuck_chain():
    stuck = {"method": "nuts", "num_warmup": 40, "num_samples": 200, "target_accept": 1e-6}
    methods = {"nuts": {}, "again": {"method": "nuts", "seed": 1}, "gibbs": {}, "stuck": stuck}
    with pytest.warns(hp.FitWarning, match="^stuck: "):
        comparison = hp.compare_samplers(WrongGibbs(), EVENTS, methods)
    table = comparison.summary()
    assert table["agrees"].tolist() == [True, True, False, False]
    assert table.loc["nuts", "ess_bulk"] == comparison.fits["nuts"].summary()["ess_bulk"].min()
    assert np.all(table["chain_seconds"] < table["seconds"])
