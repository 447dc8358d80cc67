"""A call with no options fits the pairs of parts that have no sampler of their own."""

import numpy as np
import pytest

import hawkes_ppl as hp

pytestmark = pytest.mark.long

SIZES = hp.Productivity(values=[0.0, 1.0, 2.0])
KERNELS = {
    "the power law": ({"kernel": "power-law"}, {"scale": 0.5, "exponent": 2.5}),
    "a sum": ({"kernel": hp.SumOfExponentials(2)}, {"decay": [0.5, 5.0], "weights": [0.45, 0.55]}),
    "the gamma kernel": ({"kernel": "gamma"}, {"scale": 0.15, "shape": 3.0}),
    "splines": ({"kernel": hp.Nonparametric(knots=(0.3, 1, 2))}, {"weights": [0.5, 0.3, 0.2]}),
    "a latency": ({"latency": 0.3}, {"decay": 3.0}),
}
POOLED = {"decay": 3.0, "baseline_spread": 0.5, "baseline_factor": 1.0}
LINK = {"baseline": 0.5, "branching": 0.55}
JUMPS = {"baseline": 0.5, "jump_shape": 2.0, "jump_rate": 1.2, "initial_excitation": 0.5}
AREAS = JUMPS | {"jump_rate": 3.6}
STATES = {"baseline": 0.5, "branching": [[[0.7]], [[0.3]]], "transition": [[0.7, 0.3], [0.4, 0.6]]}

CASES = {}
for name, (arguments, kernel) in KERNELS.items():
    has_step = name not in ("the gamma kernel", "splines")
    marked = (hp.MarkedHawkes(**arguments), (JUMPS if has_step else AREAS) | kernel)
    CASES[f"observed jumps with {name}"] = marked
    if has_step:
        CASES[f"latent jumps with {name}"] = marked
    CASES[f"equilibrium with {name}"] = (hp.Hawkes(equilibrium=True, **arguments), LINK | kernel)
CASES |= {
    "observed jumps, pooled": (hp.MarkedHawkes(pooled=True), JUMPS | POOLED),
    "latent jumps, pooled": (hp.MarkedHawkes(pooled=True), JUMPS | POOLED),
    "states, pooled": (hp.StateDependentHawkes(pooled=True), STATES | POOLED),
    "states with a productivity": (
        hp.StateDependentHawkes(productivity=SIZES),
        STATES | {"decay": 3.0, "alpha": 0.8},
    ),
    "equilibrium with a productivity": (
        hp.Hawkes(equilibrium=True, productivity=SIZES),
        LINK | {"decay": 3.0, "alpha": 0.8},
    ),
    "equilibrium with jumps": (
        hp.MarkedHawkes(equilibrium=True),
        JUMPS | {"decay": 3.0, "initial_excitation": 0.0},
    ),
    "equilibrium, pooled": (hp.PooledHawkes(equilibrium=True), LINK | POOLED),
}


def sequences_of(case):
    model, truth = CASES[case]
    count = 20 if "pooled" in case or "equilibrium" in case else 1
    duration = 250 if "latent" in case else 600
    if case == "observed jumps with a sum":
        duration = 2400  # where two decays may merge NUTS can diverge, as the model's card says
    sequences = [hp.simulate(model, truth, end=duration / count, seed=k) for k in range(count)]
    return [events._replace(jumps=None) for events in sequences] if "latent" in case else sequences


@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_default_fit_converges_near_the_truth_and_is_saved_whole(case, tmp_path):
    model, truth = CASES[case]
    sequences = sequences_of(case)
    fit = hp.fit(model, sequences)
    assert fit.converged, fit
    for name in truth.keys() - {"baseline_factor"}:
        draws = fit.draws[name]
        error = abs(draws.mean(axis=(0, 1)) - truth[name])
        assert np.all(error <= 4 * draws.std(axis=(0, 1))), name
    fit.save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    assert loaded.summary().equals(fit.summary())
    assert loaded.log_likelihood() == fit.log_likelihood()
    forecast = loaded.forecast(5.0, history=sequences[0], num_samples=20)
    assert forecast.counts.mean() > 0
