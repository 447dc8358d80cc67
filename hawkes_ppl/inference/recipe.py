"""`Recipe`: the choices of a run, resolved once, from which it is extended or resumed.

A later release may have other defaults. It must not join draws of its own posterior to these.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from numpyro.distributions import Distribution

from hawkes_ppl.inference.digest import digest
from hawkes_ppl.inference.encoding import decode, encode
from hawkes_ppl.inference.prior_dict import by_name
from hawkes_ppl.models.shrinkage import Shrinkage

DEFAULTS_VERSION = 2  # of what a model chooses for a new fit, in `Model._with_defaults`


@dataclass(frozen=True)
class ResolvedPriors:
    """A run's priors, the defaults among them.

    Attributes:
        distributions: By parameter name.
        smoothing_means: The prior mean of the log-weights of a nonparametric kernel.
        chosen_by_user: The parameters whose priors the user chose.
        unsaved: The digests of the priors that a file could not hold. The model must supply those.
        shrinkage: What the links learn from each other, if they do.
    """

    distributions: Mapping[str, Distribution] = field(default_factory=dict)
    smoothing_means: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    chosen_by_user: tuple[str, ...] = ()
    unsaved: Mapping[str, str] = field(default_factory=dict)
    shrinkage: Shrinkage | None = None

    def defaults(self, chosen_now: Collection[str]) -> Self:
        """Return the priors that are left to the library both by that run and by a new call."""
        chosen = {*self.chosen_by_user, *chosen_now}
        kept = {name: prior for name, prior in self.distributions.items() if name not in chosen}
        return replace(self, distributions=kept, chosen_by_user=tuple(chosen_now), unsaved={})

    def check_supplied(self, priors: Mapping[str, Distribution]) -> None:
        """Refuse priors that differ from those which could not be saved."""
        for name, expected in self.unsaved.items():
            if digest(by_name(priors[name])) != expected:
                raise ValueError(
                    f"The model's prior of {name!r} has changed since this fit, whose file could "
                    "not hold it. Load the fit with the model's class as it was, or fit again."
                )

    def to_json(self) -> dict[str, Any]:
        """Return what `from_json` takes."""
        distributions = {}
        unsaved = dict(self.unsaved)
        for name, prior in self.distributions.items():
            try:
                distributions[name] = encode(prior)
            except TypeError:
                unsaved[name] = digest(by_name(prior))
        return {
            "distributions": distributions,
            "smoothing_means": dict(self.smoothing_means),
            "chosen_by_user": self.chosen_by_user,
            "unsaved": unsaved,
            "shrinkage": self.shrinkage and self.shrinkage.to_json(),
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        """Rebuild the priors from a file."""
        return cls(
            {name: decode(prior) for name, prior in saved["distributions"].items()},
            {name: tuple(mean) for name, mean in saved["smoothing_means"].items()},
            tuple(saved["chosen_by_user"]),
            saved["unsaved"],
            Shrinkage.from_json(saved["shrinkage"]) if saved.get("shrinkage") else None,
        )


class Reason(NamedTuple):
    """Why a run has its method.

    Attributes:
        is_forced: Whether the machine has forced another choice than the same call makes elsewhere.
    """

    text: str = "It was chosen by an earlier release."
    is_forced: bool = False


@dataclass(frozen=True)
class Recipe:
    """How a run is made.

    Attributes:
        options: All of the method's, as JSON can hold them.
        priors: There are no distributions for a method that uses none.
        chosen_by_user: The options that the user chose.
        defaults_version: The `DEFAULTS_VERSION` under which the run began.
        state_version: That of the method when it wrote the state; see `Method`.
        is_upgraded: Whether the run began in a release that wrote no recipes. Its model is then
            completed from the data as that release did, however often its file is rewritten.
    """

    method: str
    options: Mapping[str, Any]
    priors: ResolvedPriors
    chosen_by_user: tuple[str, ...] = ()
    defaults_version: int = DEFAULTS_VERSION
    state_version: int = 1
    reason: Reason = field(default_factory=Reason)
    is_upgraded: bool = False

    def check_blocks(self, names: Collection[str] | None) -> None:
        """Refuse other kernels of the user's own than those that the run had."""
        expected = self.options.get("blocks", [])
        if sorted(names or ()) != expected:
            raise ValueError(f"Pass the blocks that the fit had: {expected}.")

    def to_json(self) -> dict[str, Any]:
        """Return what `from_json` takes."""
        return vars(self) | {"options": dict(self.options), "priors": self.priors.to_json()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        """Rebuild the record from a file."""
        priors = ResolvedPriors.from_json(saved["priors"])
        chosen_by_user = tuple(saved["chosen_by_user"])
        reason = Reason(*saved.get("reason", ()))
        return cls(
            **{**saved, "priors": priors, "chosen_by_user": chosen_by_user, "reason": reason}
        )
