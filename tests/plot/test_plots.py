import io

import numpy as np
import pytest
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from tests.oracles.discrete import as_events
from tests.oracles.etas import SPACE
from tests.zoo import LINEAR, events_of, fit_at, true_fit

LABELS = ["$x_1$", "_$\\nonsense{$"]  # the second is no formula, and matplotlib would raise


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def fit():
    window = {"start": "2024-01-01 00:00+09:00", "end": "2024-03-01 00:00+09:00", "labels": LABELS}
    draws = [LINEAR | {"baseline": [0.5 * x, 0.3]} for x in np.linspace(0.8, 1.2, 9)]
    return fit_at(hp.Hawkes(), draws, hp.simulate(hp.Hawkes(), LINEAR, **window))


def imputed(fit):
    gapped = fit.events.hide({LABELS[0]: [(10, 20)]})
    with pytest.warns(hp.FitWarning, match="mix slowly"):
        return hp.impute(fit.model, fit.params, gapped, num_samples=20, num_warmup=0)


def backtested(fit):
    model = hp.Hawkes(fixed={"branching": 0, "decay": 1})
    options = {"horizon": "5D", "bins": 2, "origins": 3, "method": "mle"}
    return hp.backtest(dict.fromkeys(LABELS, model), fit.events, **options)


PLOTS = {
    "backtest": backtested,
    "calibration": backtested,
    "events": lambda fit: fit.events,
    "forecast": lambda fit: fit.forecast("10D"),
    "imputation": imputed,
    "link_probabilities": lambda fit: fit_at(hp.Hawkes(links="sparse"), [LINEAR], fit.events),
    "states": lambda fit: hp.Events([1, 2, 4], states=[*LABELS, LABELS[0]]),
} | dict.fromkeys(
    ["baseline", "intensity", "kernels", "branching", "network", "residuals"], lambda fit: fit
)


OF_EPIDEMICS = ["nowcast", "reproduction_number"]
OF_EARTHQUAKES = ["background", "epicentres", "magnitudes", "rate_map", "transformed_time"]


@pytest.mark.long
@pytest.mark.parametrize("name", OF_EARTHQUAKES)
def test_a_plot_of_earthquakes_draws_them(name, ax):
    model = hp.ETAS(3.0, True, (0, 40, 0, 30))
    fit = fit_at(model, SPACE, hp.simulate(model, SPACE, end=200))
    subject = {"magnitudes": fit.events, "rate_map": fit.forecast(20, num_samples=20)}.get(
        name, fit
    )
    assert getattr(hp.plot, name)(subject, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert ax.collections or len(ax.lines[-1].get_xdata()) == len(fit.residuals().rescaled) + 1


def test_the_plots_of_an_epidemic_draw_its_tables(ax):
    model = hp.DiscreteHawkes(
        [1], modulation=hp.Piecewise(["2021-03-03"]), reporting_delay=[0.5] * 2
    )
    params = {"baseline": 1, "branching": 2, "modulation": np.log(0.25), "overdispersion": 0.1}
    fit = fit_at(model, [params] * 2, as_events([10, 20, 10, 3]))
    line = hp.plot.reproduction_number(fit, ax=ax).lines[0]
    assert_allclose(line.get_ydata()[[0, 499, 500, -1]], [2, 2, 0.5, 0.5])
    ax.clear()
    assert hp.plot.nowcast(fit, ax=ax).lines[0].get_ydata() == fit.nowcast()["median"].item()


@pytest.mark.parametrize(
    "name", [x for x in hp.plot.__all__ if x not in OF_EARTHQUAKES + OF_EPIDEMICS]
)
def test_a_plot_returns_its_axes_and_shows_labels_as_text(name, fit, ax):
    assert getattr(hp.plot, name)(PLOTS[name](fit), ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    shown = " ".join(text.get_text() for text in ax.findobj(Text))
    assert all(label.replace("$", r"\$") in shown for label in LABELS)


def test_the_intensity_is_drawn_at_its_values_on_the_calendar(fit, ax):
    line = hp.plot.intensity(fit, types=LABELS[1:], ax=ax).lines[0]
    at = dates.num2date(dates.date2num(line.get_xdata()[:1]))
    assert at[0] == fit.events.calendar(0)[0]
    assert_allclose(line.get_ydata()[0], 0.3)
    assert line.get_ydata().max() > 0.3 + 0.2 * 5


def test_the_matrix_has_targets_in_its_rows(ax):
    image = hp.plot.branching(true_fit("exponential"), ax=ax).images[0]
    assert_allclose(image.get_array(), LINEAR["branching"])
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("target", "source")


def test_a_million_events_are_drawn_with_few_lines(ax):
    hp.plot.events(hp.Events(np.arange(1e6)), ax=ax)
    assert 100 < len(ax.collections[0].get_segments()) < 2000


def test_bad_input_names_its_cause(ax):
    events = events_of("exponential")
    with pytest.raises(ValueError, match=r"no 'x' to plot\. Choose from 0, 1"):
        hp.plot.events(events, types=["x"], ax=ax)
    with pytest.raises(ValueError, match="no states"):
        hp.plot.states(events, ax=ax)
    with pytest.raises(TypeError, match="for_sequence"):
        hp.plot.events([events, events], ax=ax)
