import jax
import numpy as np
import pytest
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.kernels.exponential import Exponential
from hawkes_ppl.models.linear.parents import draw_parents, search_rows
from hawkes_ppl.models.linear.process import LinearProcess, event_table
from hawkes_ppl.numerics.event_index import build_index
from tests.oracles import linear as oracles


@pytest.mark.parametrize("x64", [True, False])
def test_every_possible_parent_is_drawn_with_its_share_of_the_intensity(x64):
    long = hp.Events(np.r_[0, 1e7 + np.linspace(0, 1, 90)], [0] * 91, labels=range(3))
    sequences = Sequences([*oracles.awkward_sequences(), long])
    rng = np.random.default_rng(0)
    params = oracles.random_params("pair")
    stream = event_table(sequences)._replace(weights=rng.gamma(1, 1, (len(sequences.times), 3)))
    layout, baseline, jump, decay = build_index(stream), *params.values()
    rows = search_rows(stream, layout.sources)
    process = LinearProcess(Exponential(), baseline, jump / decay, {"decay": decay})
    with jax.enable_x64(x64):
        draw = jax.jit(lambda keys, *rest: jax.lax.map(lambda k: draw_parents(k, *rest), keys))
        drawn = draw(jax.random.split(jax.random.key(0), 3000), process, layout, rows)
    slots = layout.targets.event >= 0
    child = layout.targets.event[slots]
    parent = layout.sources.event[np.asarray(drawn.row)[:, slots]]

    lag = stream.times[child, None] - stream.times
    pair = (stream.types[child, None], stream.types)
    shares = jump[pair] * stream.weights.T[stream.types[child]] * np.exp(-decay[pair] * np.abs(lag))
    shares *= (lag > 0) & (stream.sequence[child, None] == stream.sequence)
    shares = np.column_stack([shares, baseline[stream.types[child]]])
    expected = 3000 * shares / shares.sum(axis=1, keepdims=True)
    found = np.zeros_like(expected)
    np.add.at(found, (np.arange(len(child)), parent), 1)
    assert not found[expected == 0].any()
    cells = expected > 5
    statistic = np.sum((found - expected)[cells] ** 2 / expected[cells])
    assert stats.chi2(cells.sum() - len(child)).sf(statistic) > 0.001
    true_lags = np.where(parent >= 0, lag[np.arange(len(child)), parent], 0)
    np.testing.assert_allclose(np.asarray(drawn.lag)[:, slots], true_lags, atol=1e-5)
