"""Crime in Columbus, with a spatial lag and an instrument for house values."""

import spatialendog as se

data, w = se.datasets.columbus()
model = se.SARIV.from_formula("CRIME ~ INC + [HOVAL ~ DISCBD]", data, w, transform="r")
print(model.fit(cov_type="HC1").summary())
