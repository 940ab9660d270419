"""The README's example: how much do cigarette sales fall when prices rise?"""

import spatialendog as se

data, w = se.datasets.cigarettes()
data = data.query("year == 1995").eval("income = income / population")
formula = "np.log(packs) ~ np.log(income) + [np.log(price) ~ tax + taxs]"
model = se.SARIV.from_formula(formula, data, w, ids="state", transform="r", lags=1)
print(model.fit(cov_type="HC1").summary())
