"""Draws headline.png, the README's picture: `python docs/images/headline.py`."""

from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)

from matplotlib.figure import Figure

import jaxevans as je

figure = Figure(figsize=(10, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)

layer = je.models.ekman()
grid = je.evans_map(layer, je.Rectangle(-0.04 - 0.22j, 0.05 - 0.05j), 400)
je.plot.phase_portrait(grid, ax=left).set_title("The Evans function of the Ekman layer, Re = 140")
root = complex(je.refine(layer, 0.002 - 0.117j).value)
text = f"λ = {root.real:.8f} − {-root.imag:.8f}i"
box = {"boxstyle": "round", "facecolor": "white", "linewidth": 0}
left.annotate(
    text,
    (root.real, root.imag),
    (0.5, 0.88),
    textcoords="axes fraction",
    ha="center",
    bbox=box,
    arrowprops={"arrowstyle": "->"},
)

rolls = layer.with_params(reynolds=60, epsilon=-0.4, gamma=0.3)
mode = je.track(rolls, -0.19j, "reynolds", [140, 100, 70, 57])
for reynolds, guess in zip(mode.parameter, mode.values):
    curve = je.neutral_curve(rolls.with_params(reynolds=reynolds), guess, ("epsilon", "gamma"))
    je.plot.neutral_curve(curve, label=f"Re = {reynolds:g}", ax=right)
right.set(title="Its neutral curves", xlabel="angle ε", ylabel="wavenumber γ")

figure.savefig(Path(__file__).with_suffix(".png"), dpi=98, pil_kwargs={"optimize": True})
