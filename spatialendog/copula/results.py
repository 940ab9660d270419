"""What the results of both copula models share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialendog._typing import Array
from spatialendog.checks import check_flag
from spatialendog.copula.covariance import dependence, three_stage
from spatialendog.copula.scores import normal_scores
from spatialendog.copula.within import small_level_notes
from spatialendog.exceptions import InferenceWarning, Note, listing
from spatialendog.inference.diagnostics import iv_tests
from spatialendog.inference.estimates import Estimates, wald
from spatialendog.inference.hypothesis import HypothesisTest
from spatialendog.linalg.basis import orthonormal_basis, stack_columns
from spatialendog.linalg.iv import two_stage
from spatialendog.report import plots
from spatialendog.report.tables import format_number
from spatialendog.sar.iv_model import SARIVResults
from spatialendog.sar.lag import LagResults
from spatialendog.sar.likelihood_model import SARResults


class CopulaResults(LagResults):
    """A spatial-lag fit with control functions.

    ``scale`` and ``resid`` belong to the error that is left after the controls.

    Attributes
    ----------
    copula_params : DataFrame
        ``rho_vz``, the correlation of the structural error v with each endogenous variable's
        normal score, and ``sigma_v``, the standard deviation of v, with standard errors and 95%
        limits. With a linear control ``rho_vz`` is the correlation with the first-stage error.
    identification : Identification
    """

    def _finish(self, naive: Array, cov: Array) -> None:
        """Take the covariance that treats U as data, and that of (params, eta², vec Xi)."""
        controls = self.model._stages
        share = 1 - controls.basis.effects.rank / self.nobs  # of its variance that U has left
        u = controls.block.values / share**0.5
        p = len(controls.block)
        self._dependent = self.params.index[np.flatnonzero(controls.dependent)]
        of_controls = self.model._layout.controls
        self._names = self.params.index[of_controls]
        self._naive = naive[of_controls, of_controls]
        g = self.params[self._names].to_numpy()
        unit = len(controls.scored) > 0
        self._variables = [name.removeprefix("control_") for name in controls.block.names]
        names = ["rho_vz"] if p == 1 else [f"rho_vz[{name}]" for name in self._variables]
        labels = Estimates.labels("Copula", [*names, "sigma_v"])
        stretch = np.append(np.ones(len(naive)), np.full(p * p, 1 / share))  # as Xi itself is
        values, spread = dependence(u, g, self.scale, cov * np.outer(stretch, stretch), unit)
        self.copula_params = Estimates(labels, values, spread, self.df_resid).summary_frame()
        self.identification = controls.identification
        notes = [self.identification.note()]
        if self._covariance.is_paper:
            text = "The paper's covariance omits noise of the earlier stages and is too small."
            notes.append(Note(text, InferenceWarning))
        else:
            text = "The standard errors count the noise of the ranks and of the controls."
            if len(self._dependent):
                text += (
                    " The slopes keep a small-sample bias that grows with rho_vz, so their "
                    "intervals and that of sigma_v cover somewhat too rarely."
                )
            notes.append(Note(text))
        if controls.row_sd is not None and any(j < len(self._names) for j in controls.shifted):
            # The leverages of the effects add up to their number.
            leverage = 1 - controls.row_sd[controls.ranked] ** 2
            control_t = self.tvalues[self._names].to_numpy() if len(self._dependent) else None
            notes += small_level_notes(1 / leverage.mean(), control_t)
        self._add_notes(notes)

    @property
    def score_correlation(self) -> pd.DataFrame:
        """P_x of equation (21): the correlations of the scored regressors' normal scores.

        Dummies and absorbed effects have no scores; a regressor that they shift is ranked within
        them. It is empty under a control that scores no regressor.
        """
        p = len(self.model.sample.blocks["controlled"])
        controls = self.model._stages
        names = list(controls.scored.names[p:])
        scores = controls.scores[controls.ranked, p:]
        return pd.DataFrame(scores, columns=names).corr()

    @property
    def control_covariance(self) -> pd.DataFrame:
        """Xi of equation (21): the covariance U'U/n of the controls, labelled by z.

        For the copula control it estimates P_z - P_xz' P_x⁻¹ P_xz, what the regressors leave of
        z's scores. A linear control has the units of z. Effects that stage two absorbs come off n.
        """
        n = len(self.model.sample.y)
        controls = self.model._stages
        u = controls.block.values
        names = self._variables
        return pd.DataFrame(u.T @ u / (n - controls.basis.effects.rank), names, names)

    def endogeneity_test(self, robust: bool | None = None) -> HypothesisTest:
        """Wald test that the controls have no effect, so that z is exogenous.

        Parameters
        ----------
        robust : bool, optional
            Allow heteroskedasticity, under which the plain form rejects too often. The robust
            form is an HC3 test on 2SLS for both models, since the likelihood estimates are then
            inconsistent. By default it is used if the covariance is robust.

        Notes
        -----
        The noise of the earlier stages vanishes under the null, and is left out. When z is a
        regressor the test has little power, so a high p-value says little.
        """
        if robust is None:
            robust = not self._covariance.equal_variances
        robust = check_flag("robust", robust)
        g, cov = self._robust_controls() if robust else (self.params[self._names], self._naive)
        name = "Robust endogeneity test" if robust else "Endogeneity test"
        null = f"{listing(self._variables)} is exogenous: the controls have no effect"
        return HypothesisTest.chi2(name, null, *wald(np.asarray(g), cov))

    def _robust_controls(self) -> tuple[Array, Array]:
        model = self.model
        own = model._layout.controls
        y = model.sample.y
        basis = model._spatial_basis()
        z = model._demeaned(stack_columns(model.exog, model.weights.lag(y)))
        found = two_stage(model._demeaned(y), z, basis)
        leverage = np.sum((basis @ orthonormal_basis(basis.T @ z).q) ** 2, axis=1)
        leverage += model.sample.projection.leverage
        scores = found.influence[:, own] * (found.resid / np.maximum(1 - leverage, 1e-4))[:, None]
        return found.params[own], scores.T @ scores

    def plot_marginals(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Draw each variable against its normal score; returns the figure.

        A normal variable lies on the diagonal. An endogenous slope is identified only if z, or
        a regressor correlated with it, bends away from it. A variable that fixed effects or
        dummies shift is drawn less those. ``labels`` gives new texts for the variables and axes.
        """
        z = self.model.sample.blocks["controlled"]
        scored = self.model._stages.scored
        block = scored if len(scored) else z
        ax = plots.axes(ax, (6, 4.5))
        columns = block.values[self.model._stages.ranked]
        scores = normal_scores(columns)
        shown = np.unique(np.linspace(0, len(scores) - 1, 2000).astype(int))
        for name, values, score in zip(block.names, columns.T, scores.T, strict=True):
            standardised = np.sort(values - values.mean()) / values.std()
            ax.plot(
                np.sort(score)[shown], standardised[shown], ".", ms=4, label=plots.literal(name)
            )
        ax.axline((0, 0), slope=1, **plots.GUIDE)
        ax.set(xlabel="normal score", ylabel="standardised value")
        ax.legend(frameon=False)
        return plots.relabelled(ax, labels)

    def _details(self) -> list[str]:
        figures = [
            f"{name} = {format_number(value, error)} (s.e. {format_number(error, error)})"
            for name, value, error in self.copula_params[["estimate", "std_err"]].itertuples()
        ]
        return [*super()._details(), ", ".join(figures) + ".", self.endogeneity_test().line()]

    def _impact_notes(self) -> list[Note]:
        if not len(dependent := self._dependent):
            return [
                Note(f"{listing(self._variables)} acts through W alone and has no impact here.")
            ]
        text = f"{listing(dependent)}: W held fixed. A change in W that it causes is left out."
        return [Note(text)]


class CopulaSARResults(CopulaResults, SARResults):
    """A copula fit by pseudo-maximum likelihood. ``llf`` is conditional on the controls."""


class CopulaSARIVResults(CopulaResults, SARIVResults):
    """A copula fit by instrumental variables."""

    def overidentification_test(self) -> HypothesisTest:
        """Sargan's test or Hansen's J, weighted to count the noise of the controls."""
        system = self._system()
        model = self.model
        basis = system.instruments
        g = self.params[self._names].to_numpy()
        naive = system.errors.covariance(basis, self.resid.to_numpy())
        cov = three_stage(model._stages, g, naive, basis)[: len(naive), : len(naive)]
        return iv_tests.overidentification_test(system, iv_tests.minimum(system, basis, cov))

    def durbin_wu_hausman_test(self, terms: Any = None) -> HypothesisTest:
        """The test that the controls have no effect, which is ``endogeneity_test()``."""
        if terms is not None:
            return super().durbin_wu_hausman_test(terms)
        return self.endogeneity_test()
