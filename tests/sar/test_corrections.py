"""Liu and Lee's corrections and criteria, written densely with d = (rho, gamma)."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.simulate.graphs import standardised
from tests.support.basics import close, graph, lag_data, projection

pytestmark = pytest.mark.filterwarnings("ignore:The paper's covariance", "ignore:The preliminary")

DESIGNS = {
    "paper": ("y ~ 0 + [p ~ z1 + z2 + z3]", "delaunay", {}),
    "several": ("y ~ x + [p + q ~ z1 + z2 + z3]", "knn", {}),
    "durbin and islands": ("y ~ x + [p ~ z1 + z2]", "islands", {"durbin": ["x"]}),
    "only Wy": ("y ~ x + z1", "delaunay", {}),
    "dummies": ("y ~ x + group + [p ~ z1 + z2]", "delaunay", {}),
}


class Dense:
    def __init__(self, design, partial_out=True):
        formula, kind, options = DESIGNS[design]
        w, rng = graph(kind, 160), np.random.default_rng(5)
        data = lag_data(w, 0.5).assign(z3=rng.normal(size=160))
        data["q"] = data.z2 + data.z3 + rng.normal(size=160)
        self.model = se.SARIV.from_formula(formula, data, w, lags=3, **options)
        self.y, self.w, self.n = self.model.endog, w.toarray(), 160
        self.z = np.column_stack([self.w @ self.y, self.model.exog])
        self.included = self.model.exog[:, ~np.isin(self.model.exog_names[:-1], ["p", "q"])]
        self.excluded = data[
            formula.partition("~ z")[2] and formula[:-1].split("~ ")[2].split(" + ") or []
        ].to_numpy()
        self.px = projection(self.included) * partial_out
        self.df = self.n - self.px.trace()

    def p(self, lags=3, count=None):
        c = np.hstack([self.included, self.excluded[:, :count]])
        return projection(
            np.hstack([np.linalg.matrix_power(self.w, j) @ c for j in range(lags + 1)])
        )

    def two_stage(self, p):
        return np.linalg.solve(self.z.T @ p @ self.z, self.z.T @ p @ self.y)

    def g(self, d):
        return self.w @ np.linalg.inv(np.eye(self.n) - d[0] * self.w)

    def moments(self, d):
        """C, J and Phi of the corrected moment C'e."""
        p, g, z, n = self.p(), self.g(d), self.z, self.df
        e, m, rank = self.y - z @ d, (p - self.px) @ g, (p - self.px).trace()
        r, t, k = np.column_stack([self.y - d[0] * z[:, 0], z[:, 1:]]), m.trace() / n, rank / n
        r -= self.px @ r
        c, s = p @ z - r * np.r_[t, np.full(len(d) - 1, k)], r.T @ e / n
        j = c.T @ z
        j[0, 0] += np.trace(m @ g) * s[0] - t * z[:, 0] @ e
        traces = np.full(j.shape, rank * (1 - k))
        traces[0] = traces[:, 0] = n * t * (1 - k)
        traces[0, 0] = np.trace(m @ m) - n * t**2
        return c, j, e @ e / n * c.T @ c + traces * np.outer(s, s), e

    def criterion(self, p, kind, xi):
        z, n, whole = self.z, self.df, self.p()
        d = self.two_stage(whole)
        e, v, g, gamma = self.y - z @ d, z - whole @ z, self.g(d), d[1:]
        s2, su, uu = e @ e / n, v[:, 1:].T @ e / n, v[:, 1:].T @ v[:, 1:] / n
        m, rank, h = (p - self.px) @ g, (p - self.px).trace(), z.T @ whole @ z / n
        c, var, edge = su @ gamma + s2, gamma @ uu @ gamma + 2 * su @ gamma + s2, uu @ gamma + su

        def block(corner, side, rest):
            return np.block([[np.array([[corner]]), side[None]], [side[:, None], rest]])

        omega2 = block(np.trace(m.T @ m) * var, m.trace() * edge, rank * uu)
        if kind == "2sls":
            bias = np.outer(*[np.r_[m.trace() * c, rank * su]] * 2)
        elif kind == "c2sls":
            # The paper prints the two traces of this corner the other way round.
            corner = np.trace(m @ m) * c**2 + np.trace(m.T @ m) * s2 * var
            bias = block(
                corner, m.trace() * (c * su + s2 * edge), rank * (np.outer(su, su) + s2 * uu)
            )
            mean = (g - self.px @ g).trace() / n
            both = m.trace() * mean
            corner = 2 * s2 * ((both - np.trace(m.T @ m)) * var + (both - np.trace(m @ g)) * c)
            bias += block(corner, (rank * mean - m.trace()) * s2 * edge, 0 * uu)
        else:
            bias, omega2 = rank**2 * np.outer(v.T @ e / n, v.T @ e / n), rank * v.T @ v / n
        inverse = np.linalg.inv(h)
        mse = inverse @ (bias + s2 * (z.T @ (z - p @ z) + omega2)) @ inverse / n
        return np.trace(mse @ h) if xi is None else np.roll(xi, 1) @ mse @ np.roll(xi, 1)


def rho_first(res):
    order = np.roll(np.arange(len(res.params)), 1)
    return res.params.to_numpy()[order], res.cov_params().to_numpy()[np.ix_(order, order)]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", ["2sls", "c2sls", "donald-newey"])
@pytest.mark.parametrize("weighted, partial_out", [(False, True), (True, True), (True, False)])
def test_criteria(design, kind, weighted, partial_out):
    dense = Dense(design, partial_out)
    xi = np.arange(1.0, dense.z.shape[1] + 1) if weighted else None
    options = {"select": kind} if kind == "donald-newey" else {"select": "mse", "method": kind}
    res = dense.model.fit(xi=xi, partial_out=partial_out, **options)
    table = res.selection.table
    sets = [dense.p(row.lags, row.n_instruments) for row in table.itertuples()]
    close(table["K"], [p.trace() for p in sets])
    close(table["criterion"], [dense.criterion(p, kind, xi) for p in sets], 1e-7)
    best = table.loc[table["criterion"].idxmin()]
    assert (res.selection.lags, res.selection.n_instruments) == (best.lags, best.n_instruments)
    if kind != "c2sls":
        close(rho_first(res)[0], dense.two_stage(sets[best.name]))
    assert f"lags = {res.selection.lags}" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("partial_out", [True, False])
def test_one_step_correction(design, partial_out):
    dense = Dense(design, partial_out)
    z, p, small = dense.z, dense.p(), dense.p(1, 2 if design == "several" else 1)
    start, a = dense.two_stage(small), z.T @ p @ z
    c, j, phi, e = dense.moments(start)
    bias = np.linalg.solve(a, (p @ z - c).T @ e)
    params, cov = rho_first(dense.model.fit(method="c2sls", partial_out=partial_out))
    close(params, dense.two_stage(p) - bias)
    noise = small @ z @ np.linalg.solve(z.T @ small @ z, (a - j).T)
    meat = phi + e @ e / dense.df * (c.T @ noise + noise.T @ c + noise.T @ noise)
    close(cov, np.linalg.inv(a) @ meat @ np.linalg.inv(a), 1e-7)
    paper = dense.model.fit(method="c2sls", cov_type="paper", partial_out=partial_out)
    close(rho_first(paper)[1], paper.resid @ paper.resid / dense.df * np.linalg.inv(a))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("partial_out", [True, False])
def test_self_consistent_correction(design, partial_out):
    dense = Dense(design, partial_out)
    params, cov = rho_first(dense.model.fit(method="c2sls-root", partial_out=partial_out))
    c, j, phi, e = dense.moments(params)
    close(c.T @ e, 0 * params, atol=1e-6)
    close(cov, np.linalg.inv(j) @ phi @ np.linalg.inv(j).T, 1e-7)


@pytest.mark.filterwarnings("ignore::spatialendog.exceptions.SpatialEndogWarning")
def test_without_a_root_the_summary_says_what_was_returned():
    draws = (se.simulate.liu_lee(seed, blocks=2, n_instruments=5, r2=0.02) for seed in range(30))
    models = (se.SARIV.from_formula(d.formula, d.data, d.weights, lags=3) for d in draws)
    model = next(m for m in models if "no root" in m.fit(method="c2sls-root").method)
    with pytest.warns(ex.WeakIdentificationWarning, match="no root"):
        res = model.fit(method="c2sls-root")
    close(res.params, model.fit().params)
    assert "uncorrected 2SLS" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("method", ["c2sls", "c2sls-root"])
def test_dummies_for_separate_blocks_leave_rho_unbiased(method):
    w = sparse.block_diag([standardised(se.simulate.lattice(5, "rook"))] * 100, "csr")
    x, e = np.random.default_rng(0).standard_normal((2, 2500))
    y = spsolve(sparse.csc_matrix(sparse.identity(2500) - 0.5 * w), x + e)
    model = se.SARIV(y, np.column_stack([np.eye(100)[np.arange(2500) // 25], x]), w)
    res = model.fit(method)
    assert abs(res.params["rho"] - 0.5) < 3 * res.bse["rho"] < 0.15
    assert model.fit(method, partial_out=False).params["rho"] < res.params["rho"] - 0.1


def test_own_candidates_and_xi_by_name():
    model = Dense("paper").model
    grid = model.fit(select="mse", xi=[0, 1]).selection.table.set_index(["lags", "n_instruments"])
    sets = [(2, 2), (1, ["z1", "z2", "z3"]), ["z1", "W_z1"]]
    res = model.fit(select="mse", xi="rho", candidates=sets)
    close(res.selection.table["criterion"], grid["criterion"][[(2, 2), (1, 3), (1, 1)]])
    assert len(res.plot_selection().axes[0].lines) == 3


def test_instruments_near_n_are_refused():
    draw = se.simulate.liu_lee(0, blocks=1, n_instruments=12)
    with pytest.raises(ex.IdentificationError, match="Too many instruments"):
        se.SARIV.from_formula(draw.formula, draw.data, draw.weights, lags=3)


def test_root_is_found_below_minus_one():
    w = graph("delaunay", 400)  # row-standardised, so rho may go down to about -2
    res = se.SARIV.from_formula("y ~ x + [p ~ z1 + z2]", lag_data(w, -1.3), w).fit("c2sls-root")
    assert res.method == "C2SLS (root)" and abs(res.params["rho"] + 1.3) < 3 * res.bse["rho"] < 0.3


@pytest.mark.parametrize("method", ["c2sls", "c2sls-root"])
def test_sargan_after_a_correction_is_taken_at_the_root(method):
    dense = Dense("paper")
    e = dense.model.fit("c2sls-root").resid.to_numpy()
    test = dense.model.fit(method).overidentification_test()
    close([test.statistic, test.df], [e @ dense.p() @ e / np.mean(e**2), dense.p().trace() - 2])
