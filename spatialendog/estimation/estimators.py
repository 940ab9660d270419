"""Which estimator made a fit: the name that is printed, and the flags that code reads."""

from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class Estimator:
    """An estimator that needs none of the flags is just ``Estimator(label)``."""

    label: str  #: the ``method`` that results print; no code branches on it
    _: KW_ONLY
    # Of a likelihood
    uncentred: bool = False  #: its score keeps the bias that regressors and effects bring
    adjusted: bool = False  #: a root of the centred score, and so no maximum
    linearized: bool = False  #: one Newton step, and so no maximum
    pseudo: bool = False  #: some regressors were estimated at an earlier stage
    # With instruments
    plain_2sls: bool = False  #: linear 2SLS on the instruments as they were given
    best_instruments: bool = False  #: Wy is instrumented by its estimated mean
    corrected: bool = False  #: the estimates are corrected for many instruments
    corrected_covariance: bool = False  #: their covariance allows for many instruments
    at_root: bool = False  #: the estimates solve the corrected equations


QMLE = Estimator("QMLE", uncentred=True)
LINEARIZED = Estimator("Linearized QMLE", uncentred=True, linearized=True)
ADJUSTED = Estimator("Adjusted score", adjusted=True)
THREE_STAGE_PML = Estimator("3SPML", uncentred=True, pseudo=True)
TWO_STAGE = Estimator("2SLS", plain_2sls=True)
BEST_TWO_STAGE = Estimator("Best 2SLS", best_instruments=True)
BEST_THREE_STAGE = Estimator("Best 3SIV", best_instruments=True)
CORRECTED = Estimator("C2SLS", corrected=True, corrected_covariance=True)
CORRECTED_ROOT = Estimator("C2SLS (root)", corrected=True, corrected_covariance=True, at_root=True)
NO_ROOT = Estimator("2SLS (no root)", corrected_covariance=True)
NONLINEAR_TWO_STAGE = Estimator("N2SLS")

_NAMED = [QMLE, LINEARIZED, ADJUSTED, THREE_STAGE_PML, TWO_STAGE, BEST_TWO_STAGE, BEST_THREE_STAGE]
_NAMED += [CORRECTED, CORRECTED_ROOT, NO_ROOT, NONLINEAR_TWO_STAGE]


def from_label(label: str) -> Estimator:
    """The estimator of results that were saved, or of a ``Fit`` that was built, by label alone."""
    return next((each for each in _NAMED if each.label == label), Estimator(label))
