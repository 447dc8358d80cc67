"""The distribution of the lag from an event to its child."""

from typing import Any

from hawkes_ppl.errors import check_choice
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.delays import Gamma, LogNormal, Weibull
from hawkes_ppl.models.linear.kernels.exponential import Exponential
from hawkes_ppl.models.linear.kernels.nonparametric import Nonparametric
from hawkes_ppl.models.linear.kernels.power_law import PowerLaw

KERNELS: dict[str, Kernel] = {
    "exponential": Exponential(),
    "power-law": PowerLaw(),
    "gamma": Gamma(),
    "lognormal": LogNormal(),
    "weibull": Weibull(),
    "nonparametric": Nonparametric(),
}


def as_kernel(kernel: Any) -> Kernel:
    """Return the kernel that a user gave, as an object or by its name."""
    if isinstance(kernel, Kernel):
        kernel._check()
        return kernel
    check_choice("kernel", kernel, KERNELS)
    return KERNELS[kernel]
