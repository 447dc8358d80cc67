"""The conformance tests for more models, which take too long for every run."""

import numpy as np
import pytest

import hawkes_ppl as hp
from examples.log_logistic import LogLogistic
from tests import zoo
from tests.conformance import test_lowering, test_mathematics, test_methods, test_questions
from tests.oracles.etas import SPACE, TIME

LINKS = {name: zoo.LINEAR[name] for name in ("baseline", "branching")}
SIZES = hp.Productivity("power", [1, 2, 5])
FURTHER = {
    "own kernel": (hp.Hawkes(LogLogistic(), "shared"), LINKS | {"median": 1.5, "shape": 3.0}),
    "productivity": (hp.Hawkes(productivity=SIZES), zoo.LINEAR | {"alpha": 1.0}),
    "ETAS": (hp.ETAS(3.0, magnitude_step=0.1), TIME | {"c": 0.3, "K": 0.05}),
    "ETAS in space": (
        hp.ETAS(3.0, True, (0, 1e4, 0, 1e4), "uniform", magnitude_step=0.1),
        SPACE | {"c": 0.3, "K": 0.05, "q": 3.0},
    ),
}
CHECKS = [
    test_mathematics.test_the_likelihood_and_the_residuals_follow_from_the_intensity,
    test_mathematics.test_simulated_events_have_unit_exponential_residuals,
    test_questions.test_the_true_model_passes_the_predictive_check,
    test_questions.test_compare_gives_the_held_out_likelihood_of_a_point_estimate,
    test_questions.test_paths_have_the_law_of_the_simulator_and_of_the_intensity,
    test_questions.test_the_plots_draw_the_model,
]
EVENTS = hp.models.Sequences(hp.Events([1, 2], magnitudes=[3, 4], locations=np.eye(2)))
RUNS = [(name, x) for name, (model, _) in FURTHER.items() for x in model.methods(EVENTS)]

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def _in_the_zoo(monkeypatch):
    for name, case in FURTHER.items():
        monkeypatch.setitem(zoo.CASES, name, case)
        monkeypatch.setitem(zoo.MODELS, name, case[0])


@pytest.mark.parametrize(
    ("name", "check"),
    # In space the likelihood needs more than the whole region's intensity, which that check has.
    [(name, check) for name in FURTHER for check in CHECKS["space" in name :]],
)
def test_the_model_conforms(name, check):
    check(name)


@pytest.mark.parametrize(("name", "method"), RUNS)
def test_the_step_lowers_for_cuda(name, method, monkeypatch):
    monkeypatch.setattr(test_lowering.independence, "_adapted", lambda _, own, *rest: (own, 1))
    test_lowering.test_the_step_lowers_for_cuda_with_no_call_to_the_host(name, method, monkeypatch)


@pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")
@pytest.mark.parametrize(
    ("name", "method"), [x for x in RUNS if x[0] != "own kernel" and x[1] != "metropolis"]
)
def test_the_fit_explains_its_data_and_is_saved_whole(name, method, tmp_path):
    test_methods.test_the_fit_explains_its_data_and_is_saved_whole(name, method, tmp_path)
