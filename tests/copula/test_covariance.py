"""The copula models' robust covariance, tests and dependence parameters, each written densely."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import spsolve

import spatialendog as se
from tests.support.basics import close, numerical_jacobian, projection

N = 361


class Dense:
    """3SIV where z only shapes W."""

    def __init__(self):
        draw = se.simulate.lin_song(0)
        data = draw.data
        self.model = se.CopulaSARIV.from_formula(draw.formula, data, draw.weights, endogenous="z")
        self.likelihood = se.CopulaSAR.from_formula(
            draw.formula, data, draw.weights, endogenous="z"
        )
        self.scores = stats.norm.ppf((data[["z", "x1", "x2"]].rank() - 0.5) / N)
        x, self.y = np.column_stack([np.ones(N), data[["x1", "x2"]]]), data.y.to_numpy()
        self.stage_two = np.hstack([self.scores[:, 1:], x])
        gamma = np.linalg.lstsq(self.stage_two, self.scores[:, 0], rcond=None)[0]
        self.u, self.loadings = self.scores[:, 0] - self.stage_two @ gamma, [1, *-gamma[:2]]
        c, w = np.column_stack([x, self.u]), draw.weights
        self.w = w.toarray()
        self.z = np.column_stack([c, w @ self.y])
        self.h = np.hstack([c, w @ c[:, 1:], w @ w @ c[:, 1:]])
        self.influence = np.linalg.pinv(projection(self.h) @ self.z).T
        self.params = self.y @ self.influence
        self.resid = self.y - self.z @ self.params

    def earlier_stages(self, t):
        """What the ranks and stage two add to the covariance of t'e."""
        inside = projection(self.stage_two) @ t
        rows = inside * self.u[:, None]
        for column, loading in zip(self.scores.T, self.loadings, strict=True):
            above = (column[:, None] < column) + np.eye(N) / 2
            ranks = above @ ((t - inside) / stats.norm.pdf(column)[:, None]) / N
            rows -= loading * (ranks - ranks.mean(axis=0))
        return self.params[3] ** 2 * rows.T @ rows


@pytest.fixture(scope="module")
def dense():
    return Dense()


@pytest.mark.parametrize("cov_type, factor", [("HC0", 1), ("HC1", N / (N - 5))])
def test_robust_covariance(dense, cov_type, factor):
    white = factor * dense.influence.T * dense.resid**2 @ dense.influence
    close(dense.model.fit(cov_type).cov_params(), white + dense.earlier_stages(dense.influence))


def test_debiased_covariance(dense):
    plain = dense.resid @ dense.resid / (N - 5) * dense.influence.T @ dense.influence
    res = dense.model.fit(debiased=True)
    close(res.cov_params(), plain + dense.earlier_stages(dense.influence))


def test_best_instruments(dense):
    c = dense.z[:, :-1]
    mean = dense.w @ np.linalg.solve(np.eye(N) - dense.params[-1] * dense.w, c @ dense.params[:-1])
    h = np.column_stack([c, mean])
    influence, res = h @ np.linalg.inv(dense.z.T @ h), dense.model.fit(method="best")
    close(res.params, dense.y @ influence)
    earlier = dense.earlier_stages(influence) * (res.params.iloc[3] / dense.params[3]) ** 2
    close(res.cov_params(), res.scale * influence.T @ influence + earlier)


def dependence_errors(res, xi, cov):
    """The delta method from the covariance of (params, eta²), with Xi a Wishart mean."""

    def dependence(at):
        sigma = np.sqrt(at[5] + at[3] ** 2 * at[6])
        return np.array([at[6] * at[3] / sigma, sigma])

    slopes = numerical_jacobian(dependence, [*res.params, res.scale, xi])
    return np.diag(slopes @ linalg.block_diag(cov, 2 * xi**2 / N) @ slopes.T) ** 0.5


@pytest.mark.filterwarnings("ignore:The paper's covariance")
def test_papers_likelihood_covariance_is_equation_a1(dense):
    res, r, xi = dense.likelihood.fit("paper"), dense.z[:, :3], np.mean(dense.u**2)
    (*b, control, rho), eta2 = res.params, res.scale
    g = dense.w @ np.linalg.inv(np.eye(N) - rho * dense.w)
    means = np.column_stack([r, np.zeros(N), g @ r @ b, np.zeros(N)])
    information = means.T @ means
    corner = xi * control**2 * np.sum(g**2) + eta2 * np.sum(g * (g + g.T))
    information[3:, 3:] += [
        [N * xi, xi * control * g.trace(), 0],
        [xi * control * g.trace(), corner, g.trace()],
        [0, g.trace(), N / 2 / eta2],
    ]
    cov = eta2 * np.linalg.inv(information)
    close(res.cov_params(), cov[:5, :5], 1e-6)
    close(res.copula_params["std_err"], dependence_errors(res, xi, cov), 1e-6)


@pytest.mark.filterwarnings("ignore:The paper's covariance")
def test_papers_iv_covariance_reaches_the_dependence_parameters(dense):
    res, xi = dense.model.fit("paper"), np.mean(dense.u**2)
    slope = numerical_jacobian(lambda d: np.mean((dense.y - dense.z @ d) ** 2), dense.params)
    t = np.column_stack([dense.influence, dense.influence @ slope])
    cov = t.T @ (res.scale * np.eye(N) + xi * res.params.iloc[3] ** 2 * projection(dense.stage_two))
    cov = cov @ t + np.diag([0] * 5 + [2 * res.scale**2 / N])
    close(res.copula_params["std_err"], dependence_errors(res, xi, cov), 1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_overidentification_counts_the_earlier_stages(dense, cov_type):
    h, squares = dense.h, dense.resid**2
    omega = h.T * (squares if cov_type == "HC0" else squares.mean()) @ h + dense.earlier_stages(h)
    weight = h @ np.linalg.solve(omega, h.T)
    step = np.linalg.solve(dense.z.T @ weight @ dense.z, dense.z.T @ weight @ dense.y)
    statistic = (e := dense.y - dense.z @ step) @ weight @ e
    test = dense.model.fit(cov_type).overidentification_test()
    close([test.statistic, test.df, test.pvalue], [statistic, 5, stats.chi2.sf(statistic, 5)], 1e-6)


def test_robust_endogeneity_test_is_hc3_on_2sls(dense):
    leverage = np.diag(projection(dense.influence))
    variance = np.sum((dense.influence[:, 3] * dense.resid / (1 - leverage)) ** 2)
    for test in (
        dense.model.fit("HC1").endogeneity_test(),
        dense.model.fit().endogeneity_test(robust=True),
        dense.likelihood.fit().endogeneity_test(robust=True),
    ):
        close([test.statistic, test.df], [dense.params[3] ** 2 / variance, 1])


@pytest.mark.parametrize("control", ["copula", "linear"])
@pytest.mark.parametrize(
    "model, cov_type",
    [(se.CopulaSAR, "nonrobust"), (se.CopulaSARIV, "nonrobust"), (se.CopulaSARIV, "HC0")],
)
def test_dependence_has_the_standard_errors_of_a_normal_pair(model, cov_type, control):
    """A correlation has (1 - r²)/sqrt(n), and a standard deviation s/sqrt(2n)."""
    w, n = se.simulate.lattice(70, "rook") / 4, 4900
    x, u, e = np.random.default_rng(0).normal(size=(3, n))
    y = spsolve(sparse.csc_matrix(sparse.identity(n) - 0.4 * w), 20 * x + 2 * (0.7 * u + 0.714 * e))
    data = pd.DataFrame({"y": y, "x": x, "z": 3 * u if control == "linear" else np.exp(u)})
    res = model.from_formula("y ~ x", data, w, endogenous="z", control=control).fit(cov_type)
    table, expected = res.copula_params, np.array([0.51, 2 / 2**0.5]) / 70
    close(table["std_err"], expected, 0.07)
    close((table["estimate"] - [0.7, 2]) / expected, [0, 0], atol=3)
