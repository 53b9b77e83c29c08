"""Draw the README's picture: python docs/picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import bernjax as bj

fit = bj.fit(bj.datasets.old_faithful().eruptions, support=(0, 7))
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3), layout="constrained")
fit.plot("density", ax=left)
fit.plot("path", ax=right)
left.set(title="Old Faithful", ylim=(0, 1.1), xlabel="length of an eruption, in minutes")
figure.savefig(Path(__file__).with_name("picture.png"), dpi=100)
