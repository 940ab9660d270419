"""The eigenvector filters against glmnet, SpatialFiltering, the thesis and wide regressions."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import spatialendog as se
from spatialendog import exceptions as ex
from spatialendog.esf import lasso
from spatialendog.linalg.basis import orthonormal_basis
from tests.support.basics import (
    boston_table,
    close,
    columbus,
    columbus_knn,
    graph,
    lag_data,
    peer,
    projection,
)

SCALED = "I(CRIME / 10) ~ INC + HOVAL"


def inverse_distance():
    data, w = se.datasets.columbus()
    return se.economic_weights(w, data[["X", "Y"]])


def test_same_solution_as_converged_glmnet():
    res, expected = (
        columbus(se.ESF, SCALED, inverse_distance()).fit(penalty_scale="raw"),
        peer("r")["glmnet"],
    )
    assert (res.selected + 1).tolist() == expected["selected"]
    close(res.penalty, expected["penalty"])
    close(res.params, expected["params"], 1e-6)
    close(res.fittedvalues, expected["fitted"], 1e-6)
    close(columbus(se.ESF).fit().moran_z, peer("r")["moran_z"])


def test_cross_validation_agrees_with_cv_glmnet():
    res = columbus(se.ESF, SCALED, inverse_distance()).fit(select="cv", folds=np.arange(1, 50) % 5)
    expected = peer("r")["cv_glmnet"]
    close(res.cv_errors.index, expected["penalty"], 1e-6)
    close(res.cv_errors, expected["mse"], 1e-5)
    assert res.penalty == res.cv_errors.idxmin()


@pytest.mark.parametrize("name", ["boston", "columbus"])
def test_same_vectors_as_spatialfiltering(name):
    model = se.ESF.from_formula(*boston_table()) if name == "boston" else columbus(se.ESF)
    res, expected = model.fit(select="stepwise"), peer("r")[f"filtering_{name}"]
    assert (res.selected + 1).tolist() == expected["selected"]
    close(res.fittedvalues, expected["fitted"])
    close([res.moran_z, res.moran_z_after], [expected["z"][0], expected["z"][-1]], 1e-6)
    close(res.params, sm.OLS(model.endog, model.exog).fit().params)
    close(res.eigenvectors() @ res.eigenvector_params, res.spatial_filter, atol=1e-10)


def test_boston_table_2_4():
    model = se.ESF.from_formula(*boston_table())
    res = model.fit(post=True, penalty_scale="raw", cov_type="paper")
    assert 193 <= len(res.selected) <= 200
    assert (round(res.rsquared_adj, 3), round(res.scale**0.5, 3)) == (0.978, 0.061)
    close(res.bse[["Intercept", "RM"]], [0.079, 0.008], atol=0.002)
    assert "ignore the selection" in " ".join(str(res.summary()).split())
    res = model.fit(select="stepwise", variant="thesis", cov_type="paper")
    assert len(res.selected) == 61
    close(res.params[["Intercept", "I(NOX ** 2)"]], [2.655, -0.219], atol=5e-4)


@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(-6, 1))
def test_lasso_meets_its_optimality_conditions(seed, k, log_size):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(60, k)), rng.standard_t(2, 60)
    thresholds = 10**log_size * rng.choice([0.5, 1, 2, np.inf], 60, p=[0.33, 0.33, 0.32, 0.02])
    fit = lasso.solve(orthonormal_basis(x), y, thresholds)
    resid = np.clip(y - x @ fit.params, -thresholds, thresholds)
    close(x.T @ resid, np.zeros(k), atol=1e-7 * np.linalg.norm(resid))


def lattice_model(model, formula, **options):
    w = se.simulate.lattice(12, "rook")
    return model.from_formula(formula, lag_data(w, 0.2), w, **options)


@pytest.mark.parametrize("n_vectors", [None, 40])
@pytest.mark.parametrize("cov_type, peer_type", [("paper", "nonrobust"), ("HC1", "HC1")])
def test_post_lasso_is_the_wide_regression(cov_type, peer_type, n_vectors):
    model = lattice_model(se.ESF, "y ~ x + p", n_vectors=n_vectors)
    res = model.fit(post=True, cov_type=cov_type)
    vectors, w = res.eigenvectors().to_numpy(), model.weights.matrix.toarray()
    close(w @ vectors, vectors * res.eigenvalues.to_numpy(), atol=1e-10)
    design = np.hstack([model.exog, vectors])
    wide = sm.OLS(model.endog, design).fit(cov_type=peer_type)
    close([*res.params, *res.eigenvector_params], wide.params)
    close(res.bse, wide.bse[:3])
    close([res.rsquared_adj, res.df_resid], [wide.rsquared_adj, wide.df_resid])
    close(res.moran_z_after, se.lm_tests(wide.model.fit(), w).moran.statistic)


def test_plain_stepwise_takes_the_smallest_z_at_each_step():
    model = columbus(se.ESF, w=columbus_knn())
    res, w = model.fit(select="stepwise", variant="plain", draws=20), model.weights.matrix.toarray()
    values, vectors = np.linalg.eigh(-(w + w.T) / 2)
    design = model.exog
    for chosen in res.selected:
        m = np.eye(49) - projection(design)
        mean, ratios = np.trace(m @ w) / m.trace(), {}
        for j in np.flatnonzero((values < 0) & (np.linalg.norm(m @ vectors, axis=0) > 1e-4)):
            e = sm.OLS(model.endog, np.column_stack([design, vectors[:, j]])).fit().resid
            ratios[j] = abs(e @ w @ e / (e @ e) - mean)
        assert chosen == min(ratios, key=ratios.get)
        design = np.column_stack([design, vectors[:, chosen]])
    assert len(res.selected) > 2


@pytest.mark.parametrize("first_stage", ["lasso", "post"])
def test_mi2sl_is_two_filters_and_a_wide_2sls(first_stage):
    w = graph("binary", 200)
    data = lag_data(w, 0.12)
    data["q"] = lag_data(w, 0.12, seed=1).y + 3 * data.z2
    model = se.ESFIV.from_formula("y ~ x + [p + q ~ z1 + z2]", data, w)
    res, fitted = model.fit("paper", exponent=2, first_stage=first_stage), data.copy()
    for name in ("p", "q"):
        first = se.ESF.from_formula(f"{name} ~ x + z1 + z2", data, w).fit(
            post=first_stage == "post", cov_type="paper"
        )
        assert res.stages.loc[name, "selected"] == first.selected.tolist()
        fitted[name] = first.fittedvalues
    second = se.ESF.from_formula("y ~ x + p + q", fitted, w).fit()
    assert res.stages.loc["y", "selected"] == second.selected.tolist()
    assert res.stages.loc["q", "n_selected"] > 0
    close(res.moran_z, second.moran_z)
    assert set(res.selected) == set().union(*res.stages["selected"])
    vectors = res.eigenvectors()
    z, h = np.hstack([model.exog, vectors]), np.hstack([model.instrument, vectors])
    influence = np.linalg.pinv(projection(h) @ z)
    close(res.params, (influence @ data.y)[:4])
    close(res.cov_params(), res.scale * (influence @ influence.T)[:4, :4])
    scores = influence[:4] * res.resid.to_numpy()
    robust = model.fit("HC1", exponent=2, first_stage=first_stage)
    close(robust.cov_params(), scores @ scores.T * 200 / res.df_resid)
    first = sm.OLS(data.q, h).fit()
    partial = first.f_test(np.eye(h.shape[1])[2:4]).fvalue
    close(res.first_stage.table.loc["q", ["full_f", "partial_f"]], [first.fvalue, partial])


def cliques():
    blocks = [np.ones((size, size)) - np.eye(size) for size in [1] * 4 + [4, 5, 6] * 8]
    return sparse.csr_array(sparse.block_diag(blocks))


@pytest.mark.parametrize(
    "w", [se.simulate.lattice(12, "rook"), cliques(), graph("islands", 150) * 4]
)
@pytest.mark.parametrize("formula", ["y ~ x + p", "y ~ group"])
@pytest.mark.parametrize(
    "options",
    [{}, {"post": True, "draws": 20}, {"select": "stepwise"}, {"select": "cv", "folds": 3}],
)
def test_relabelling_changes_nothing_despite_ties(w, formula, options):
    data, order = lag_data(w, 0.15), np.random.default_rng(1).permutation(w.shape[0])
    first = se.ESF.from_formula(formula, data, w).fit(**options)
    second = se.ESF.from_formula(formula, data.iloc[order], w[order][:, order], ids=False).fit(
        **options
    )
    close(second.params, first.params, 1e-7)
    close(second.bse, first.bse, 1e-6)
    close(second.spatial_filter.sort_index(), first.spatial_filter, atol=1e-7)


def test_constant_eigenvector_is_never_selected():
    ring = sum(sparse.eye(120, k=k) for k in (1, -1, 119, -119))
    res = se.ESF.from_formula("y ~ 0 + x + p", lag_data(ring, 0.4), ring).fit(exponent=1)
    assert len(res.selected) and 0 not in res.selected


def test_shared_basis_and_its_refusals():
    data, w = se.datasets.columbus()
    basis, expected = se.Eigenbasis(w, transform="max"), columbus(se.ESF, transform=None).fit()
    res = se.ESF.from_formula("CRIME ~ INC + HOVAL", data.iloc[::-1], w, basis=basis).fit()
    close(res.params, expected.params)
    close(res.eigenvalues, expected.eigenvalues)
    assert res.model.basis is basis
    with pytest.raises(ex.MatchingError, match="other weights"):
        columbus(se.ESF, basis=basis)
    with pytest.raises(ex.MatchingError, match="49 units"):
        columbus(se.ESF, transform=None, basis=basis, subset="CP == 1")


def test_sparse_truncated_basis_solves_the_restricted_lasso():
    w = graph("binary", 900)
    model = se.ESF.from_formula("y ~ x + p", lag_data(w, 0.13), w, n_vectors=(30, 10))
    res, (values, vectors) = model.fit(), np.linalg.eigh(-w.toarray())
    ends = np.r_[:30, 890:900]
    close(model.basis.eigenvalues, -values[ends])
    pull, t = np.abs(res.resid @ vectors[:, ends]), res.penalty * 902 * vectors[:, ends].std(axis=0)
    chosen = model.basis.eigenvalues.index.isin(res.selected)
    close(pull[chosen], t[chosen], 1e-7)
    assert chosen.any() and (pull[~chosen] < t[~chosen]).all()
    close(res.resid @ model.exog, np.zeros(3), atol=1e-7)
    assert "approximation" in str(res.summary())


def test_full_basis_too_large_is_refused_but_components_are_not():
    w = se.simulate.lattice(150)
    data = lag_data(w, 0.05)
    with pytest.raises(ex.TooLargeError, match="n_vectors"):
        se.ESF.from_formula("y ~ x", data, w)
    blocks = sparse.block_diag([se.simulate.lattice(5)] * 900)
    assert len(se.ESF.from_formula("y ~ x", data, blocks).basis.eigenvalues) == 22_500


def test_few_degrees_of_freedom_warn_and_none_is_an_error():
    model = lattice_model(se.ESF, "y ~ x + p")
    with pytest.warns(ex.InferenceWarning, match="degrees of freedom"):
        assert np.isfinite(model.fit(exponent=6).bse).all()
    with pytest.raises(ex.IdentificationError, match="Lower the exponent"):
        model.fit(exponent=9, post=True)


@pytest.mark.filterwarnings("error:Selection leaves only")
def test_taking_half_the_vectors_warns_and_names_the_remedy():
    model = se.ESF.from_formula("np.log(MEDV) ~ CRIM + RM + LSTAT", *se.datasets.boston())
    assert 0.4 < len(model.fit(exponent=1.35).selected) / 506 < 0.5  # a warning would be an error
    with pytest.warns(ex.InferenceWarning, match="Use exponent=1,") as caught:
        res = model.fit(exponent=1.45)
    assert 0.5 < len(res.selected) / 506 < 0.6 and len(caught) == 1
    assert f"took {len(res.selected)} eigenvectors" in " ".join(str(res.summary()).split())


def test_bootstrap_does_not_depend_on_workers():
    model = lattice_model(se.ESFIV, "y ~ x + [p ~ z1 + z2]")
    assert model.fit(draws=30).bse.equals(model.fit(draws=30, n_jobs=2).bse)
    assert not model.fit(draws=30).bse.equals(model.fit(draws=30, rng=1).bse)


def test_plot_filter_matches_geometry_by_index():
    data, res = se.datasets.columbus(geometry=True)[0], columbus(se.ESF).fit()
    drawn = res.plot_filter(data.iloc[::-1]).axes[0].collections[0]
    close(drawn.get_array(), res.spatial_filter)
    close(
        res.plot_filter(data[["X", "Y"]].iloc[::-1]).axes[0].collections[0].get_offsets(),
        data[["X", "Y"]],
    )
    with pytest.raises(ex.DataError, match="geometry"):
        res.plot_filter(data["X"])
