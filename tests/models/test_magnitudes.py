"""The b-value and the completeness of magnitudes as catalogues really record them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import hawkes_ppl as hp
from hawkes_ppl.models import Sequences
from tests.oracles.etas import TIME
from tests.zoo import fit_at

SIZE = 200_000  # for which b has a standard error of about 0.3%


def true_magnitudes(size=SIZE, low=2.5, seed=0):
    return low + np.random.default_rng(seed).exponential(1 / np.log(10), size)


def catalogue(magnitudes):
    return hp.Events(np.arange(len(magnitudes)) + 0.5, magnitudes=magnitudes, start=0)


def b_value(model, magnitudes):
    """The maximum of the model's own distribution of magnitudes, and its standard error."""
    law = model._parts_for(Sequences(catalogue(magnitudes))).magnitudes
    excess = magnitudes[magnitudes >= law.minimum - 1e-6] - law.minimum

    def loss(b):  # the log-density is linear in the magnitude
        return -float(law.distribution.log_density(b, excess.mean()))

    b = optimize.minimize_scalar(loss, bounds=(0.5, 2), options={"xatol": 1e-6}).x
    return b, b / np.sqrt(len(excess))


def rounded_to(magnitudes, steps, shares):
    each = np.random.default_rng(1).choice(steps, len(magnitudes), p=shares)
    return np.round(np.round(magnitudes / each) * each, 6)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("minimum", [3.0, 3.04])
@pytest.mark.parametrize(
    ("steps", "shares"),
    [
        ([0.1], [1]),
        ([0.1, 0.01], [0.85, 0.15]),
        ([0.1, 0.01], [0.3, 0.7]),
        ([0.1, 0.01, 0.001], [0.5, 0.3, 0.2]),
        ([0.1, 1e-6], [0.6, 0.4]),
        ([0.5, 0.1], [0.5, 0.5]),
    ],
)
def test_mixed_precision_leaves_the_b_value(steps, shares, minimum):
    b, error = b_value(hp.ETAS(minimum), rounded_to(true_magnitudes(), steps, shares))
    assert b == pytest.approx(1, abs=4 * error)


@pytest.mark.usefixtures("float64")
def test_a_small_catalogue_keeps_its_b_value_when_some_magnitudes_gain_a_decimal():
    true = true_magnitudes(800, low=2.95)
    mixed = np.r_[true[:640].round(1), true[640:].round(2)]
    _, error = b_value(hp.ETAS(3.0), true.round(1))
    borders = np.r_[np.full(640, 2.95), np.full(160, 2.995)]
    told_each_border = np.log10(np.e) / np.mean((mixed - borders)[mixed >= 3])
    assert b_value(hp.ETAS(3.0), mixed)[0] == pytest.approx(told_each_border, abs=0.2 * error)


@pytest.mark.usefixtures("float64")
def test_a_mixture_that_hardly_matters_gives_the_usual_b_value(data_folder):
    """One in twenty of these magnitudes is in tenths, which moves b by 0.3 standard errors."""
    magnitudes = pd.read_csv(data_folder / "landers-earthquakes.csv")["magnitude"].to_numpy()
    b, _ = b_value(hp.ETAS(3.0), magnitudes)
    usual = np.log10(1 + 0.01 / np.mean(magnitudes - 3.0)) / 0.01
    assert b == pytest.approx(usual, rel=1e-4)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("step", [None, 0.085])
@pytest.mark.parametrize("decimals", [2, 3, 10])
def test_converted_magnitudes_have_the_b_value_of_their_scale(step, decimals):
    converted = np.round(0.85 * true_magnitudes().round(1) + 0.6, decimals)
    b, error = b_value(hp.ETAS(3.15, magnitude_step=step), converted)
    assert b == pytest.approx(1 / 0.85, abs=4 * error)


@pytest.mark.parametrize("stray", [2.91, -9.99, 0.0, 99.9])
def test_one_stray_magnitude_leaves_the_completeness(stray):
    magnitudes = true_magnitudes(30_000, low=2.95).round(1)
    magnitudes[17] = stray
    assert hp.magnitude_of_completeness(catalogue(magnitudes)) == pytest.approx(3.0)


@pytest.mark.parametrize(("placeholder", "minimum"), [(99.9, 3.0), (999, None), (-9.99, None)])
def test_a_placeholder_is_refused_with_its_row(placeholder, minimum):
    magnitudes = true_magnitudes(500, low=2.95).round(1)
    magnitudes[200] = placeholder
    with pytest.raises(ValueError, match=f"magnitude {placeholder} in row 201"):
        hp.fit(hp.ETAS(minimum), catalogue(magnitudes), method="mle")


@pytest.mark.parametrize(
    "magnitudes", [np.r_[true_magnitudes(500), 9.5], 10 * true_magnitudes(500)]
)
def test_a_great_earthquake_and_marks_on_another_scale_are_no_placeholders(magnitudes):
    sequences = Sequences(catalogue(magnitudes))
    model = hp.ETAS()._bind(sequences)
    assert model._check_fit(sequences, sequences) is None


def test_a_threshold_below_the_first_converted_magnitudes_gives_a_warning():
    converted = 0.85 * true_magnitudes(3000, low=2.95).round(1) + 0.6
    low, right = (fit_at(hp.ETAS(x), TIME, catalogue(converted)) for x in (3.0, 3.15))
    assert "complete only from magnitude 3.15" in " ".join(low.warnings)
    assert "complete only" not in " ".join(right.warnings)


def test_etas_warns_of_times_that_are_whole_days():
    exact = hp.simulate(hp.ETAS(3.0), TIME, end=1000)
    days = hp.Events(np.floor(exact.times), magnitudes=exact.magnitudes)
    assert "times look rounded to 1" in " ".join(fit_at(hp.ETAS(3.0), TIME, days).warnings)
    assert "rounded" not in " ".join(fit_at(hp.ETAS(3.0), TIME, exact).warnings)
