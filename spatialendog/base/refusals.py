"""What statsmodels' tools for least squares ask of a fit, and why a spatial fit lacks it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from spatialendog.exceptions import NotApplicableError


def refusal(reason: str) -> Callable[..., Any]:
    """A method, or the getter of a property, that says why it does not apply."""

    def refuse(self: Any, *args: Any, **kwargs: Any) -> Any:
        raise NotApplicableError(reason.format(model=getattr(self, "model", self)))

    refuse.__doc__ = "Does not apply to this model, and says why."
    return refuse


def refused_attribute(reason: str) -> Any:
    """An attribute that says why it is missing. Unlike a property, it can still be assigned."""
    return cached_property(refusal(reason))


_INFLUENCE = (
    "statsmodels' leverage and influence take the rows as independent, but here each row also "
    "enters its neighbours' fit. Look at resid or plot_moran(), and refit with subset= to see "
    "what some rows change."
)
_COMPARISON = (
    "A spatial fit has no least-squares analysis of variance. Test terms with wald_test() or "
    "wald_test_terms(), or nested likelihood fits with lr_test()."
)
_SANDWICH = (
    "statsmodels' sandwiches and scores leave out the spatial term. For robust errors call the "
    "results' get_robustcov_results(), or give cov_type= to fit()."
)


class WithoutLeastSquares:
    """Results that refuse the attributes of statsmodels' OLS results, and name an alternative."""

    ssr = refused_attribute(_COMPARISON)
    mse_resid = refused_attribute(
        "statsmodels' prediction bands and influence measures are those of least squares. Use "
        "get_prediction() for intervals, scale for the error variance, or plot_fit(vlines=False)."
    )
    get_influence = refusal(_INFLUENCE)
    outlier_test = refusal(_INFLUENCE)
    compare_f_test = refusal(_COMPARISON)
    compare_lm_test = refusal(_COMPARISON)
    compare_lr_test = refusal(_COMPARISON)


class WithoutRowScores:
    """A model that refuses the arrays from which statsmodels builds its sandwiches."""

    wexog = refused_attribute(_SANDWICH)
    pinv_wexog = refused_attribute(_SANDWICH)
