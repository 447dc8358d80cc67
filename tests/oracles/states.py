"""The two models with states, from their definitions."""

import numpy as np
from scipy import integrate, special, stats

import hawkes_ppl as hp
from tests.oracles.linear import with_past

# A jump at 0, one at the support, a late start, an early end, and powers that are not whole.
BASIS = hp.BetaBasis(2.0, [(1, 6, 0), (8, 8, 0.9), (1, 1, 0.5), (2.5, 1, -0.7)])
PAPER = hp.SwitchingHawkes(hp.BetaBasis(6, [(50, 50, -2), (50, 50, 0)]))
_FIRST = np.array([[[1, 0.5], [-0.5, -0.25]], [[-0.25, -0.5], [0.5, 1]]])
TRUTH = {
    "max_rate": np.array([2.0, 2.0]),
    "base_activation": np.array([[1.0, 1.0], [0.0, 0.0]]),
    "weights": np.stack([_FIRST, _FIRST[..., ::-1]]),
    "transition": np.array([[[0.99, 0.01], [0.01, 0.99]]] * 2),
}


def awkward_sequences():
    """Ties, events on both borders, histories, long silences and an empty window; three states."""
    rng = np.random.default_rng(0)

    def draw(count, start, end):
        times = np.r_[start, end, np.round(rng.uniform(start, end, count) * 8) / 8]
        marks = {"states": rng.integers(3, size=count + 2), "initial_state": 1}
        return hp.Events(times, rng.integers(2, size=count + 2), **marks, state_labels=range(3))

    idle = hp.Events([], start=1, end=4, initial_state=2, state_labels=range(3))
    return [draw(14, 0, 4), idle, draw(20, 6, 12).split(at=8.1)[1].split(at=9)[1], draw(3, 0, 30)]


def random_params(model):
    rng = np.random.default_rng(1)
    params = {"max_rate": rng.uniform(1, 3, 2), "base_activation": rng.normal(size=(3, 2))}
    params["weights"] = rng.normal(0, 0.4, (3, 2, 2, len(BASIS)))
    if isinstance(model, hp.StateDependentHawkes):
        params = {"baseline": rng.uniform(1, 3, 2), "branching": rng.uniform(0, 0.5, (3, 2, 2))}
        params["decay"] = rng.uniform(0.5, 4, (3, 2, 2))
    return params | {"transition": rng.dirichlet(np.ones(3), (2, 3))}


def columns(events):
    parts = with_past(events)
    names = ("times", "types", "states")
    joined = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
    return *joined[:2], np.r_[parts[0].initial_state, joined[2]]


def intensity(params, events, time):
    times, types, states = columns(events)
    earlier = times < time
    lags = time - times[earlier]
    types = types[earlier]
    states = states[: earlier.sum() + 1]
    if "decay" in params:
        branching, decay = (params[name][states[1:], :, types] for name in ("branching", "decay"))
        return params["baseline"] + (branching * decay * np.exp(-decay * lags[:, None])).sum(axis=0)
    a, b, shift = np.array(BASIS.shapes).T
    values = stats.beta.pdf(lags[:, None], a, b, shift, 2.0) * (lags[:, None] <= 2.0)
    influence = (params["weights"][states[-1]][:, types] * values).sum(axis=(1, 2))
    return params["max_rate"] * special.expit(params["base_activation"][states[-1]] + influence)


def integral(params, events, start, end):
    corners = (columns(events)[0][:, None] + [0, 0.5, 0.9, 1.3, 2.0]).ravel()
    cuts = np.unique(np.r_[start, end, corners[(corners > start) & (corners < end)]])
    pieces = [
        integrate.quad_vec(lambda t: intensity(params, events, t), a, b, epsrel=1e-9)[0]
        for a, b in zip(cuts[:-1], cuts[1:], strict=True)  # noqa: RUF007
    ]
    return sum(pieces, np.zeros(2))


def log_likelihood(params, sequences):
    """Of the times and types, and of the states."""
    times = marks = 0
    for events in sequences:
        pairs = zip(events.times, events.types, strict=True)
        times += sum(np.log(intensity(params, events, t)[k]) for t, k in pairs)
        times -= integral(params, events, events.start, events.end).sum()
        states = np.r_[events.initial_state, events.states]
        marks += np.log(params["transition"][events.types, states[:-1], states[1:]]).sum()
    return times, marks
