"""Jin and Lee's design, and their estimator with the dense matrix exponential."""

import numpy as np
from scipy import linalg, optimize

import spatialendog as se


class Dense:
    """Equation (13) with scipy's expm and a grid search."""

    def __init__(self, model):
        self.y, self.d, self.f = model.endog, model.exog, model.instrument
        self.w = model.weights.matrix.toarray()
        self.grid = np.linspace(-3, 3, 61) / np.abs(np.linalg.eigvals(self.w)).max()
        self.path = [self.filtered(alpha) for alpha in self.grid]

    def filtered(self, alpha):
        return linalg.expm(alpha * self.w) @ self.y

    def minimise(self, columns, pi):
        h, d = self.f @ np.linalg.solve(pi, self.f.T), self.d[:, columns]
        solve = np.linalg.solve(d.T @ h @ d, d.T @ h)
        m = h - h @ d @ solve
        best = int(np.argmin([v @ m @ v for v in self.path]))
        alpha = optimize.brentq(
            lambda a: (v := self.filtered(a)) @ m @ self.w @ v, *self.grid[[best - 1, best + 1]]
        )
        v = self.filtered(alpha)
        return np.append(solve @ v, alpha), v @ m @ v, v - d @ solve @ v

    def two_step(self, columns):
        resid = self.minimise(columns, self.f.T @ self.f)[2]
        pi = self.f.T @ (self.f * resid[:, None] ** 2)
        return *self.minimise(columns, pi), pi


def paper_model(seed=0, **design):
    draw = se.simulate.jin_lee(seed, **design)
    return se.MESSIV.from_formula(draw.formula, draw.data, draw.weights, durbin=True, lags=1)


def restricted(model, k):
    """The dense fit with the first k columns alone: its trend, residuals and whitened moments."""
    dense = Dense(model)
    params, _, resid, pi = dense.two_step(slice(k))
    white = np.linalg.solve(np.linalg.cholesky(pi), dense.f.T)
    return dense, dense.d[:, :k] @ params[:k], resid, white
