"""What SLX and SLXIV share: no spatial parameter, and Durbin terms by default."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from spatialendog._typing import Absent, Islands, Missing, Transform
from spatialendog.base.model import SpatialModel
from spatialendog.covariance.names import CovarianceTable
from spatialendog.slx.process import IdentityProcess


class SLXModel(SpatialModel):
    """y = X beta + WX gamma + e."""

    _process_class = IdentityProcess
    _takes_several_weights = True
    _no_inverted_tests = ""
    _why_no_var_weights = ""
    _covariances = CovarianceTable(takes=["nonrobust", "HC0", "HC1", "cluster", "HAC"])

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        W: Any,
        *,
        ids: Any = None,
        transform: Transform | None = None,
        durbin: bool | Sequence[str] = True,
        missing: Missing = "drop",
        subset: Any = None,
        absorb: Any = None,
        time: Any = None,
        absent: Absent = "unobserved",
        islands: Islands | None = None,
        var_weights: Any = None,
        eval_env: Any = None,
        **options: Any,
    ) -> Self:
        options |= {"ids": ids, "transform": transform, "durbin": durbin, "missing": missing}
        options |= {"subset": subset, "absorb": absorb, "time": time, "absent": absent}
        options |= {"islands": islands, "var_weights": var_weights, "eval_env": eval_env}
        return super().from_formula(formula, data, W, **options)

    from_formula.__func__.__doc__ = SpatialModel.from_formula.__doc__  # type: ignore[attr-defined]
