"""Draws the README's pictures: `python docs/images/gallery.py`."""

import re
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)

import matplotlib.pyplot as plt
import numpy as np

import jaxevans as je

HERE = Path(__file__).parent


def save(name):
    plt.savefig(HERE / name, dpi=90, pil_kwargs={"optimize": True})
    plt.close()


plt.rcParams.update({"figure.figsize": (6, 3.4), "figure.constrained_layout.use": True})
exec(re.findall(r"```python\n(.*?)```", (HERE.parent.parent / "README.md").read_text("utf-8"), re.S)[0])
save("verdict.png")

axes = iter(plt.subplots(2, 3, figsize=(12, 6.4))[1].flat)
grid = je.evans_map(je.models.ekman(), je.Rectangle(-0.04 - 0.22j, 0.05 - 0.05j), 200)
je.plot.phase_portrait(grid, colorbar=False, ax=next(axes)).set_title("A boundary layer's Evans function")

ax, rolls = next(axes), je.models.ekman(reynolds=60, epsilon=-0.4, gamma=0.3)
mode = je.track(rolls, -0.19j, "reynolds", [140, 100, 70, 57])
for reynolds, guess in zip(mode.parameter, mode.values):
    curve = je.neutral_curve(rolls.with_params(reynolds=reynolds), guess, ("epsilon", "gamma"))
    je.plot.neutral_curve(curve, label=f"Re = {reynolds:g}", ax=ax).set_title("Its neutral curves")

pipe = je.eigenvalues(je.models.pipe(), je.Rectangle(0.1 - 0.4j, 1 + 0.05j))
je.plot.spectrum(pipe, ax=next(axes)).set_title("Pipe flow, with a singular axis")

shock = je.wave_profile(je.models.isentropic_shock())
je.plot.profile(shock, labels=["v", "u"], ax=next(axes)).set_title("A viscous shock, from its PDE")

cells = je.floquet_spectrum(je.models.kuramoto_sivashinsky(0.9), je.Rectangle(-0.8 - 0.6j, 0.4 + 0.6j))
je.plot.floquet_spectrum(cells, ax=next(axes)).set_title("A wave train's spectrum")

front = je.wave_profile(je.models.wrinkled_front())
je.plot.profile(front, np.linspace(-20, 15, 200), labels=["u", "v"], component=1, ax=next(axes)).set_title(
    "A wrinkled front"
)
save("gallery.png")
