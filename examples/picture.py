"""Draws the README's picture: python examples/picture.py. It needs the plot extra."""

from pathlib import Path

import geopandas
import libpysal
import matplotlib.pyplot as plt

import spatialendog as se

data, w = se.datasets.cigarettes()
data = data.query("year == 1995").eval("income = income / population")
formula = "np.log(packs) ~ np.log(income) + [np.log(price) ~ tax + taxs]"
model = se.SARIV.from_formula(formula, data, w, ids="state", transform="r", lags=1)
impacts = model.fit(cov_type="HC1").impacts()

shapes = geopandas.read_file(libpysal.examples.get_path("us48.shp"))
states = shapes.merge(data, left_on="STATE_ABBR", right_on="state")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 2.9), layout="constrained")
states.plot("packs", ax=left, legend=True, legend_kwds={"label": "packs a head, 1995"})
left.set_axis_off()
impacts.plot(ax=right)
figure.savefig(Path(__file__).parents[1] / "docs" / "_static" / "cigarettes.png", dpi=90)
