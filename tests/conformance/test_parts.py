"""Each pair of parts of a linear model follows its definition, or is refused.

Their joint-distribution tests stand with those of their samplers, in `tests/inference`.
"""

import dataclasses
import re
from itertools import combinations
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hawkes_ppl as hp
from hawkes_ppl.models import Sequences
from hawkes_ppl.models.linear import compatibility
from hawkes_ppl.models.linear.kernels import PowerLaw
from hawkes_ppl.models.linear.marks.gamma_jumps.part import GammaJumps
from hawkes_ppl.models.linear.marks.states import States
from hawkes_ppl.models.linear.pooling.partial import PartialPooling
from tests import parts
from tests.parts import MODELS
from tests.zoo import fit_at

ROOT = Path(__file__).parents[2]
PAIRS = [case for case in parts.PAIRS if "rounded" not in case]  # those have their own tests
LATENT = [case for case in PAIRS if "latent" in case or "gaps" in case]
CLOSED = [case for case in PAIRS if case not in LATENT]
WEIGHTED_OR_POOLED = [case for case in PAIRS if re.search("jumps|productivity|pooled", case)]
REFUSED = [
    (one, other)
    for one, other in combinations(compatibility.SUPPORTS, 2)
    if one.role != other.role and not compatibility.combine(one, other)
    if compatibility.EQUILIBRIUM not in (one, other)  # which has its own test
    if not (one is compatibility.PRODUCTIVITY and "jumps" in other.name)  # only a keyword asks
]
GAPS = {0: [(1.2, 2.1)], 1: [(2.8, 3.4)]}  # each crosses a border of the baselines


def until_just_after_the_last(events):
    """The last event is then still within its latency."""
    earlier, _ = events.split(at=min(events.times[-1] + 0.01, events.end))
    return earlier


def long_but(first, cases):
    return [
        pytest.param(x, marks=pytest.mark.slow if x == first else pytest.mark.long) for x in cases
    ]


@pytest.mark.parametrize("case", long_but("power-law kernel with states", CLOSED))
def test_the_likelihood_the_intensity_and_the_causes_are_those_of_the_definition(case):
    params, sequences = next(parts.draws(case, 30))
    fit = fit_at(MODELS[case], params, sequences)
    expected = [parts.log_likelihood(case, params, events, k) for k, events in enumerate(sequences)]
    quadrature = 1e-6 * ("Weibull" in case)  # the error that docs/kernels.md states
    assert fit.log_likelihood() == pytest.approx(sum(expected), rel=1e-8, abs=quadrature)
    last = sequences[-1]
    row = len(sequences) - 1
    rates, integrals = parts.by_definition(case, params, last, last.times, row)
    assert_allclose(hp.intensity(fit.model, params, last, last.times), rates, rtol=1e-7)
    own = last.types == 0
    assert_allclose(fit.residuals(last).rescaled[own].cumsum(), integrals[own, 0], rtol=1e-7)
    alone = params | dict.fromkeys({"branching", "initial_excitation"} & set(params), 0)
    alone = {name: np.broadcast_to(x, params[name].shape) for name, x in alone.items()}
    quiet = last._replace(jumps=None if last.jumps is None else 0 * last.jumps)
    shares = (parts.by_definition(case, alone, quiet, last.times, row)[0] / rates)[
        range(len(last)), last.types
    ]
    assert_allclose(fit.attribution(last).background, shares, rtol=1e-7)
    if "jumps" in case:  # the initial excitation's children have no parent either
        orphans, _ = parts.by_definition(case, params, quiet, last.times, row)
        shares = (orphans / rates)[range(len(last)), last.types]
    drawn = [hp.sample_parents(fit.model, params, last, seed=k) < 0 for k in range(100)]
    error = np.sqrt(np.sum(shares * (1 - shares)) / 100)
    assert np.sum(drawn) / 100 == pytest.approx(shares.sum(), abs=4 * error + 1e-9)


@pytest.mark.long
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("case", [case for case in CLOSED if "pooled" not in case])
def test_the_derivatives_are_those_of_the_definition(case):
    params, (events,) = next(parts.draws(case, 30))
    problem = fit_at(MODELS[case], params, events)._problem
    flat = problem.layout.flatten(params)
    names = ("transition", "jump_shape", "jump_rate")
    moves = problem.free & problem.layout.flatten({name: name not in names for name in params})
    step = 1e-3 * flat * moves * np.random.default_rng(0).standard_normal(len(flat))
    if "tied" in case:
        step = problem.from_raw(step)
    low, here, high = (
        parts.log_likelihood(case, problem.layout.unflatten(flat + k * step), events)
        for k in (-1, 0, 1)
    )
    _, gradient, hessian = problem.likelihood.derivatives(flat, problem.free, problem.data)
    own = step[problem.slots]
    assert np.sum(gradient * own) == pytest.approx((high - low) / 2, rel=1e-3)
    assert np.einsum("ti,tij,tj->", own, hessian, own) == pytest.approx(
        high + low - 2 * here, rel=1e-3
    )


@pytest.mark.parametrize(
    "case", long_but("log-linear or smooth baseline with gaps or hidden types", LATENT)
)
def test_the_particle_filter_integrates_the_definition_over_what_is_missing(case):
    params, sequences = next(parts.draws(case, 5))
    events = sequences[-1]
    row = len(sequences) - 1
    rng = np.random.default_rng(0)
    seen = events.hide(GAPS) if "gaps" in case else events._replace(jumps=None)

    def log_weight():
        if "gaps" not in case:
            shape, rate = (params[name][:, seen.types].T for name in ("jump_shape", "jump_rate"))
            return parts.log_likelihood(
                case, params, seen._replace(jumps=rng.gamma(shape, 1 / rate)), row
            )
        gaps, rate = [own[0] for own in GAPS.values()], 1.5  # of a Poisson proposal
        more = [rng.uniform(*gap, rng.poisson(rate * (gap[1] - gap[0]))) for gap in gaps]
        types = np.r_[seen.types, np.repeat([0, 1], list(map(len, more)))]
        whole = hp.Events(np.concatenate([seen.times, *more]), types, start=0, end=5, labels=[0, 1])
        proposal = sum(map(len, more)) * np.log(rate) - rate * np.diff(gaps).sum()
        return parts.log_likelihood(case, params, whole) - proposal

    logs = np.array([log_weight() for _ in range(6000)])
    expected = special.logsumexp(logs) - np.log(len(logs))
    error = np.exp(logs - expected).std() / np.sqrt(len(logs))
    found = hp.log_likelihood(MODELS[case], params, seen, num_particles=4000)
    assert error < 0.03
    assert found == pytest.approx(expected, abs=4 * np.hypot(error, found.standard_error))


@pytest.mark.parametrize("case", long_but("power-law kernel with states", PAIRS))
def test_the_definition_rescales_simulated_events_to_a_unit_poisson_process(case):
    params, sequences = next(parts.draws(case, 700))
    waits = []
    for row, events in enumerate(sequences):
        integrals = parts.by_definition(case, params, events, events.times, row)[1]
        waits += [np.diff(integrals[events.types == k, k], prepend=0) for k in range(2)]
    assert stats.kstest(np.concatenate(waits), "expon").pvalue > 0.001
    if "transition" in params:
        counts = (
            MODELS[case]
            ._capabilities(Sequences(sequences))
            .engines.dirichlet_counts()["transition"]
        )
        expected = counts.sum(axis=2, keepdims=True) * params["transition"]
        assert stats.chi2(4).sf(np.sum((counts - expected) ** 2 / expected)) > 0.001


@pytest.mark.long
@pytest.mark.parametrize("case", WEIGHTED_OR_POOLED)
def test_a_forecast_waits_for_its_first_event_as_the_definition_says(case):
    """Latent jumps are drawn from their prior, and weighted by the definition's likelihood."""
    params, sequences = next(parts.draws(case, 5))
    row = len(sequences) - 1
    history = until_just_after_the_last(sequences[row])
    waits = np.array([0.1, 0.4, 1.0])
    versions = [history]
    if "latent" in case:
        shape = params["jump_shape"][:, history.types].T
        rate = params["jump_rate"][:, history.types].T
        jumps = np.random.default_rng(0).gamma(shape, 1 / rate, (2000, *shape.shape))
        versions = [history._replace(jumps=draw) for draw in jumps]
        history = history._replace(jumps=None)
        sequences = [events._replace(jumps=None) for events in sequences]
    weights = special.softmax([parts.log_likelihood(case, params, x, row) for x in versions])
    at = history.end + np.append(0, waits)
    totals = np.array([parts.by_definition(case, params, x, at, row)[1].sum(1) for x in versions])
    by_version = np.exp(totals[:, :1] - totals[:, 1:])
    silence = weights @ by_version
    fit = fit_at(MODELS[case], params, sequences)
    forecast = fit.forecast(1.1, history=history, num_samples=4000)
    silent = forecast.waits.min(axis=1)[:, None] > waits
    variance = silence * (1 - silence) / len(silent) + weights**2 @ (by_version - silence) ** 2
    assert np.all(abs(silent.mean(axis=0) - silence) < 4 * np.sqrt(variance))


@pytest.mark.long
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("case", [case for case in PAIRS if "latent" in case])
def test_nuts_sees_the_definition_at_the_jumps_that_its_variables_stand_for(case):
    params, sequences = next(parts.draws(case, 30))
    sequences = list(map(until_just_after_the_last, sequences))
    model = MODELS[case]
    data = model.prepare(Sequences([events._replace(jumps=None) for events in sequences]))
    observed = model.prepare(Sequences(sequences)).events.sources
    shape = params["jump_shape"][:, observed.type % 2]
    rate = params["jump_rate"][:, observed.type % 2]
    log_units = np.log(rate * np.where(observed.event >= 0, observed.weight, 1))
    standard = (log_units - special.digamma(shape)) * shape / np.sqrt(1 + shape)
    terms = jax.jit(model.log_likelihood)(params | {"standard_jumps": standard}, data)
    expected = [parts.log_likelihood(case, params, events, k) for k, events in enumerate(sequences)]
    assert terms.sum() == pytest.approx(sum(expected), rel=1e-8)


@pytest.mark.long
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "case", ["states with pooled sequences", "observed jumps with pooled sequences"]
)
def test_pooling_counts_the_marks_and_the_times_once(case):
    params, sequences = next(parts.draws(case, 30))
    expected = 0
    for row, events in enumerate(sequences):
        if "states" in case:
            before = np.append(0, events.states[:-1])
            marks = np.log(params["transition"][events.types, before, events.states])
        else:
            shape = params["jump_shape"][:, events.types].T
            marks = stats.gamma.logpdf(
                events.jumps, shape, scale=1 / params["jump_rate"].T[events.types]
            )
        expected += marks.sum() + parts.log_likelihood(case, params, events, row)
    distribution = MODELS[case].distribution(params, sequences)
    assert distribution.log_prob(sequences) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("pair", REFUSED, ids=lambda pair: " with ".join(x.name for x in pair))
def test_a_refused_pair_names_what_each_part_works_with(pair):
    names = " ".join(part.name for part in pair)

    @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    class Both(hp.Hawkes):
        sequences: tuple | None = None

        def _build_parts(self):
            own = super()._build_parts()
            marks = (
                States() if "states" in names else GammaJumps(own.links, own.kernel, own.latency)
            )
            own = own._replace(marks=marks) if re.search("states|jumps", names) else own
            return own._replace(pooling=PartialPooling(("baseline",))) if "pooled" in names else own

    arguments = [parts.ARGUMENTS[part.name] for part in pair]
    model = Both(
        next((own["kernel"] for own in arguments if "kernel" in own), "exponential"),
        latency=1.0 * ("latency" in names),
        links="sparse" if "sparse" in names else "dense",
        productivity="exponential" if "productivity" in names else None,
        tied={"baseline": True} if "tied" in names else None,
        modulation=hp.Piecewise([3]) if "modulation" in names else None,
    )
    more = (
        {"jumps": [[1.0]]} if "observed" in names else {"gaps": [(2, 3)]} if "gaps" in names else {}
    )
    if "observed" in names and "gaps" in names:
        more["gaps"] = [(2, 3)]
    more |= {"resolution": 0.5} if "rounded" in names else {}
    with pytest.raises(ValueError, match="No model has both") as refusal:
        hp.fit(model, [hp.Events([1], start=0, end=end, magnitudes=[1], **more) for end in (4, 5)])
    reasons = [reason for part in pair for reason in (part.needs, *dict(part.obstacles).values())]
    assert any(reason and reason in str(refusal.value) for reason in reasons)
    for part in pair:
        assert f"With {part.name} you can use: piecewise" in str(refusal.value)


PRESETS = [hp.Hawkes, hp.PooledHawkes, hp.MarkedHawkes, hp.StateDependentHawkes]
KEYWORDS = {
    "kernel": "power-law",
    "decay": "shared",
    "baseline": hp.Periodic(3.0, 2),
    "mask": [[1]],
    "links": "sparse",
    "hidden": 1,
    "latency": 0.5,
    "productivity": "power",
    "equilibrium": True,
}
LACKED = {
    hp.Hawkes: set(),
    hp.PooledHawkes: {"hidden"},
    hp.StateDependentHawkes: {"hidden", "equilibrium"},
    hp.MarkedHawkes: {"decay", "links", "hidden", "productivity"},
}


@pytest.mark.parametrize("keyword", KEYWORDS)
@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_takes_a_keyword_or_says_why_not(preset, keyword):
    arguments = {keyword: KEYWORDS[keyword]}
    if keyword not in LACKED[preset]:
        assert f"{keyword}=" in repr(preset(**arguments))
        return
    remedy = "pass tied=" if keyword == "decay" else "No model has both .* you can use"
    with pytest.raises(ValueError, match=f"takes no {keyword}=. .*{remedy}"):
        preset(**arguments)


@pytest.mark.parametrize("family", [hp.ETAS, hp.SwitchingHawkes, hp.GraphHawkes])
def test_another_family_names_the_model_that_takes_a_keyword(family):
    with pytest.raises(TypeError, match=r"takes no links=.* use hp\.Hawkes"):
        family(links="sparse")


TOO_FEW_PARTNERS = pytest.mark.xfail(
    reason="A modulation takes no marks, pooling, equilibrium or gaps, which adds 7.", strict=True
)


@pytest.mark.parametrize("but", ["modulation", pytest.param(None, marks=TOO_FEW_PARTNERS)])
def test_few_pairs_are_refused(but):
    pairs = combinations([part for part in compatibility.SUPPORTS if part.name != but], 2)
    assert sum(x.role != y.role and not compatibility.combine(x, y) for x, y in pairs) <= 25


def test_a_method_that_fits_each_part_but_not_both_says_so():
    events = hp.Events([1, 2], jumps=[[1.0], [2.0]])
    with pytest.raises(ValueError, match=r"observed jumps together with power-law kernel\. Use"):
        hp.fit(hp.MarkedHawkes(kernel="power-law"), events, method="collapsed")


def test_the_manual_shows_the_generated_table():
    assert compatibility.table() in (ROOT / "docs/methods.md").read_text()


def test_a_kernel_can_be_given_as_an_object():
    params = {"baseline": 1.0, "branching": 0.5, "scale": 1.0, "exponent": 2.0}
    events = hp.Events([0.0, 1.0], start=0, end=1)
    expected = np.log(1 + 0.5 / 4) - 1 - 0.5 / 2
    assert hp.log_likelihood(hp.Hawkes(PowerLaw()), params, events) == pytest.approx(expected)


def test_no_part_is_told_apart_by_its_name_outside_its_own_file():
    tests = (
        r"kernel [=!]= |KERNELS\[\W|baseline is (not )?None|if (not )?self\.hidden|\.hidden [<>=]"
    )
    paths = (ROOT / "hawkes_ppl").rglob("*.py")
    code = {
        p.relative_to(ROOT).as_posix(): re.sub(r'"""[\s\S]*?"""|#.*|".*"', "", p.read_text())
        for p in paths
        if re.search(tests, p.read_text())
    }
    assert [name for name, text in code.items() if re.search(tests, text)] == [
        "hawkes_ppl/models/linear/observation/part.py"
    ]
