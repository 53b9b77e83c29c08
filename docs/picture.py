"""Draw the README's picture: python docs/picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import bernjax as bj

eruptions, waiting = bj.datasets.old_faithful()
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")
bj.fit(eruptions, smooth=True).plot("density", ax=left)
left.set(title="Old Faithful", xlabel="length of an eruption, in minutes")

joint = bj.fit_joint(np.column_stack([eruptions, waiting])).dist
x, y = np.meshgrid(np.linspace(1.3, 5.5, 200), np.linspace(38, 100, 200))
right.contourf(
    x, y, joint.prob(np.stack([x, y], axis=-1)), np.linspace(0.003, 0.06, 9), cmap="Blues"
)
right.plot(eruptions, waiting, ".", color="0.25", ms=2.5)
right.set(title="With the wait before it", xlabel=left.get_xlabel(), ylabel="wait, in minutes")
right.spines[["top", "right"]].set_visible(False)
plt.savefig(Path(__file__).with_name("picture.png"), dpi=100)
