"""P_x and Xi of Lin and Song's equation (21)."""

import numpy as np
import pytest
from scipy import stats

import spatialendog as se
from spatialendog import exceptions as ex
from tests.support.basics import TESTS, close, projection

DRAW = se.simulate.lin_song(0, side=12, two_z=True)
DATA = DRAW.data.assign(x2=np.exp(DRAW.data.x2 / 2 + DRAW.data.x1 / 2), g=np.arange(144) % 6)
SCORES = stats.norm.ppf((DATA[["x1", "x2", "z1", "z2"]].rank().to_numpy() - 0.5) / 144)


def fit(model, formula="y ~ x1 + x2", **options):
    return model.from_formula(formula, DATA, DRAW.weights, endogenous="z1 + z2", **options).fit()


@pytest.mark.parametrize("model", [se.CopulaSAR, se.CopulaSARIV])
@pytest.mark.parametrize("absorb", [None, "g"])
def test_matrices_are_those_of_the_scores(model, absorb):
    res, dummies = fit(model, absorb=absorb), np.eye(6)[DATA.g] if absorb else np.ones(144)
    stage_two = np.column_stack([dummies, SCORES[:, :2], DATA[["x1", "x2"]]])
    u = SCORES[:, 2:] - projection(stage_two) @ SCORES[:, 2:]
    close(res.control_covariance, u.T @ u / (138 if absorb else 144))
    close(res.score_correlation, np.corrcoef(SCORES[:, :2].T))
    assert list(res.score_correlation) == ["x1", "x2"]
    assert list(res.control_covariance.index) == ["z1", "z2"]
    g = res.params[["control_z1", "control_z2"]].to_numpy()
    sigma = res.copula_params.loc["sigma_v", "estimate"]
    close(sigma**2, res.scale + g @ res.control_covariance.to_numpy() @ g)


def test_paper_scores_give_the_schur_complement():
    ranks = np.minimum(DATA[["x1", "x2", "z1", "z2"]].rank().to_numpy(), 143.5)
    scores = stats.norm.ppf(ranks / 144)
    p = scores.T @ scores / 144
    expected = p[2:, 2:] - p[2:, :2] @ np.linalg.solve(p[:2, :2], p[:2, 2:])
    close(fit(se.CopulaSAR, scores="paper").control_covariance, expected)


def test_a_linear_control_scores_nothing():
    res, z = fit(se.CopulaSARIV, control="linear"), DATA[["z1", "z2"]].to_numpy()
    u = z - projection(np.column_stack([np.ones(144), DATA[["x1", "x2"]]])) @ z
    close(res.control_covariance, u.T @ u / 144)
    assert res.score_correlation.empty


@pytest.mark.parametrize("name", ["CopulaSAR", "CopulaSARIV"])
def test_results_of_the_first_release_have_them(name):
    res = se.load(TESTS / "saved" / "format-1" / f"{name}.pickle")
    close(res.control_covariance, np.mean(res.model.exog[:, -1] ** 2))
    assert np.diag(res.score_correlation).min() == pytest.approx(1)
    res.remove_data()
    for attribute in ("control_covariance", "score_correlation"):
        with pytest.raises(ex.NotApplicableError, match="remove_data"):
            getattr(res, attribute)
