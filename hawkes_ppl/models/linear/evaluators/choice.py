"""The one place that tells the kinds of kernel apart."""

from hawkes_ppl.models.linear.evaluators.base import Evaluator
from hawkes_ppl.models.linear.evaluators.continuous_mixture import ContinuousMixture
from hawkes_ppl.models.linear.evaluators.exponentials import OneExponential, SeveralExponentials
from hawkes_ppl.models.linear.evaluators.fixed_basis import FixedBasis
from hawkes_ppl.models.linear.evaluators.quadrature import LagQuadrature
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.exponential import Exponential
from hawkes_ppl.models.linear.kernels.finite_mixture import Components
from hawkes_ppl.models.linear.kernels.mixture import ExponentialMixture
from hawkes_ppl.models.linear.kernels.nonparametric import Nonparametric
from hawkes_ppl.models.linear.kernels.sum_of_exponentials import SumOfExponentials


def evaluator_of(kernel: Kernel) -> Evaluator:
    """Return the fastest way to sum a kernel. Quadrature serves any kernel, a user's too."""
    match kernel:
        case Components():
            return evaluator_of(kernel.mixture)
        case Exponential():
            return OneExponential(kernel)
        case SumOfExponentials():
            return SeveralExponentials(kernel)
        case ExponentialMixture():
            return ContinuousMixture(kernel)
        case Nonparametric():
            return FixedBasis(kernel)
        case _:
            return LagQuadrature(kernel)
