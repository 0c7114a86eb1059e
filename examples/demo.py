"""Simulate an experiment, fit MN-RSA, and draw the estimate beside the truth in demo.png."""

import time

from matplotlib.figure import Figure

from brainiak_matnormal.metrics import correlation_rmse, naive_rsa
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import simulate_rsa

experiment = simulate_rsa(n_voxels=2500, n_runs=2, snr=0.08, random_state=0)
start = time.perf_counter()
model = MNRSA().fit(experiment.data, experiment.design, scan_onsets=experiment.scan_onsets)
print(f"Fitted 2,500 voxels x 372 time points in {time.perf_counter() - start:.2f} s.")

naive = naive_rsa(experiment.data, experiment.design, scan_onsets=experiment.scan_onsets)
panels = {"Truth": experiment.C}
for name, estimate in [("MN-RSA", model.C_), ("Naive RSA", naive)]:
    title = f"{name}: RMSE {correlation_rmse(estimate, experiment.C):.3f}"
    panels[title] = estimate
    print(title)

figure = Figure(figsize=(11, 3.6), layout="constrained")
for axes, (title, matrix) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.set(title=title, xlabel="Condition", xticks=range(0, 16, 4), yticks=range(0, 16, 4))
figure.colorbar(image, ax=figure.axes, label="Correlation")
figure.savefig("demo.png", dpi=120)
print("Wrote demo.png.")
