"""The README's picture, from the fit that demo.py saved."""

import matplotlib.pyplot as plt

import hawkes_ppl as hp

fit = hp.load("build/demo/fit.nc")
figure, axes = plt.subplots(1, 3, figsize=(12, 3.1), width_ratios=(3, 2, 2), layout="constrained")
hp.plot.intensity(fit, start="2024-03-04", end="2024-03-07", ax=axes[0])
hp.plot.kernels(fit, ax=axes[1])
hp.plot.forecast(fit.forecast("7D"), ax=axes[2]).get_legend().remove()
figure.savefig("docs/overview.png", dpi=100)
