"""The keywords that choose a model's parts, and the refusal of one that a model lacks."""

import inspect
from typing import Any, Self

from hawkes_ppl.errors import OptionError

KEYWORDS = {
    "kernel": "the kernel",
    "decay": "the sharing of the kernels",
    "baseline": "the varying baseline",
    "modulation": "the varying branching",
    "mask": "the absent links",
    "links": "the prior on the links",
    "shrinkage": "the default priors",
    "hidden": "the hidden types",
    "latency": "the latency",
    "productivity": "the effect of the magnitudes",
    "equilibrium": "the unobserved past",
}


def _takes(family: type[object], keyword: str) -> bool:
    try:
        inspect.signature(family.__init__).bind_partial(**{keyword: None})
    except TypeError:
        return False
    return True


class ExplainsKeywords:
    """A base of `Model`, apart from it so that `__new__` does not hide a model's signature."""

    def __new__(cls, *args: Any, **keywords: Any) -> Self:
        """Explain the refusal of a keyword that other models take."""
        for keyword in KEYWORDS:
            if keyword in keywords and not _takes(cls, keyword):
                reason = cls._refusal_of(keyword, keywords[keyword])
                raise OptionError(f"{cls.__name__} takes no {keyword}=. {reason}")
        return super().__new__(cls)

    @classmethod
    def _refusal_of(cls, keyword: str, value: object) -> str:
        """Say why the model lacks one of the `KEYWORDS`, and what to do."""
        return (
            f"That chooses {KEYWORDS[keyword]} of a linear model. Leave it out, or use hp.Hawkes."
        )
