"""What results offer for judging a policy: who gains from it, and when."""

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from spatialendog._typing import Seed
from spatialendog.checks import check_choice, known_options
from spatialendog.inference.event_study import event_study_frame
from spatialendog.inference.impacts.units import compute_unit_impacts
from spatialendog.inputs.geometry import on_map
from spatialendog.report import plots
from spatialendog.report.row_names import Patterns


class PolicyEffects:
    """The methods of ``SpatialResults`` that break its effects down by row and by period."""

    model: Any

    @known_options
    def unit_impacts(
        self, term: str, *, by: Literal["column", "variable"] = "column", unobserved: bool = False
    ) -> pd.DataFrame:
        """Each row's own impacts of one regressor.

        Parameters
        ----------
        term : str
            The regressor, as ``impacts(by=by)`` names it.
        by : {"column", "variable"}
            As in ``impacts``.
        unobserved : bool
            In a panel, add the rows that stay in W without being observed, over which
            ``impacts()`` averages too. The index is then the unit and the period.

        Returns
        -------
        DataFrame
            With the index of the rows in use. ``direct`` is the effect on a row of a change in
            its own regressor, ``received`` that of a change in every other row, and ``sent`` the
            sum of the effects of its own change on all other rows. The mean of the first is the
            direct impact, and that of either other the indirect one. ``attrs["error"]`` is the
            typical numerical error of ``direct`` for a coefficient of 1, or 0 if it is exact.

        Examples
        --------
        >>> import spatialendog as se
        >>> res = se.SAR.from_formula("CRIME ~ INC", *se.datasets.columbus(), transform="r").fit()
        >>> res.unit_impacts("INC").mean().round(2).tolist()
        [-1.56, -0.99, -0.99]
        """
        return compute_unit_impacts(self, term, by, unobserved)

    @known_options
    def plot_unit_impacts(
        self,
        term: str,
        geometry: Any,
        kind: Literal["direct", "received", "sent"] = "sent",
        *,
        by: Literal["column", "variable"] = "column",
        period: Any = None,
        labels: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Map one column of ``unit_impacts``; returns the figure.

        Parameters
        ----------
        term, by
            As in ``unit_impacts``.
        geometry : GeoDataFrame, GeoSeries, or two columns of coordinates
            For the rows of the data, or for those in use. pandas objects are matched by index. A
            panel also takes one row for each unit, with the ids as its index or in their column.
        kind : {"sent", "received", "direct"}
            The default is ``"sent"``, since a row-standardised W and a common slope leave every
            row nearly the same to receive.
        period : optional
            The period of a panel to map; by default each unit's mean over its periods.
        labels : dict, optional
            New texts for the regressor and the kind, as in ``summary_col``.
        ax : matplotlib axes, optional
        """
        kind = check_choice("kind", kind, ["direct", "received", "sent"])
        label = plots.labeller(labels)
        values = self.unit_impacts(term, by=by)[kind].to_numpy()
        values, shapes = on_map(self.model.sample, values, geometry, period)
        return plots.value_map(values, shapes, f"{label(term)}: {label(kind)}", ax)

    @known_options
    def event_study(
        self,
        terms: Patterns | Mapping[str, float] | None = None,
        *,
        reference: float | None = None,
        kind: Literal["coefficients", "impacts"] | None = None,
        alpha: float = 0.05,
        method: Literal["delta", "simulation"] = "delta",
        rng: Seed = None,
    ) -> pd.DataFrame:
        """The own and the neighbours' effects in each period, against a reference period.

        Parameters
        ----------
        terms : str, list or dict, optional
            The unit's own dummies, as ``summary_col``'s ``keep`` takes them, or a dict from each
            one's name to its period. Their spatial lags are found from them. By default they are
            those of a term such as ``treat:C(year, Treatment(2004))`` or
            ``C(event_time, Treatment(-1))``, or columns named as ``lead2`` and ``lag0`` are.
            If several terms could be meant, one must be named.
        reference : number, optional
            The period that is set to zero; by default the one that the model leaves out. If it
            has a coefficient, that is subtracted from the others.
        kind : {"coefficients", "impacts"}, optional
            With a spatial lag of y, coefficients are not effects, and the default is the direct
            and indirect impacts. In other models it is the coefficients.
        alpha : float
            The intervals have level ``1 - alpha``, each by itself.
        method, rng
            For the impacts' intervals, as in ``impacts``.

        Returns
        -------
        DataFrame
            Estimates, standard errors, p-values and limits, indexed by the effect and the period.
            The effects are ``own`` and ``neighbours``, or ``direct`` and ``indirect``.
            Its ``attrs`` hold the ``term`` read, the ``reference`` and all ``normalised`` periods.
        """
        return event_study_frame(self, terms, reference, kind, alpha, method, rng)

    @known_options
    def plot_event_study(
        self,
        terms: Patterns | Mapping[str, float] | None = None,
        *,
        reference: float | None = None,
        kind: Literal["coefficients", "impacts"] | None = None,
        alpha: float = 0.05,
        method: Literal["delta", "simulation"] = "delta",
        rng: Seed = None,
        labels: Mapping[str, str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw ``event_study`` with its intervals; returns the figure.

        Parameters
        ----------
        terms, reference, kind, alpha, method, rng
            As in ``event_study``.
        labels : dict, optional
            New texts for the response, the variable of periods, and effects such as ``"own"``.
        ax : matplotlib axes, optional
        """
        frame = event_study_frame(self, terms, reference, kind, alpha, method, rng)
        return plots.event_plot(frame, self.model.endog_names, alpha, labels, ax)
