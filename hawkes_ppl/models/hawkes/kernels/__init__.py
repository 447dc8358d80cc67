"""The shapes that an excitation may have. A new one is a file here, and a line below."""

from hawkes_ppl.models.hawkes.kernels.exponential import Exponential
from hawkes_ppl.models.hawkes.kernels.kernel import Kernel
from hawkes_ppl.models.hawkes.kernels.power_law import PowerLaw

KERNELS: dict[str, Kernel] = {"exponential": Exponential(), "power-law": PowerLaw()}
