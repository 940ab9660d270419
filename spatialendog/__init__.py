"""Spatial regression with endogeneity, as a statsmodels extension."""

from spatialendog import datasets, exceptions, options, simulate
from spatialendog.base.results import load
from spatialendog.copula.models import CopulaSAR, CopulaSARIV
from spatialendog.copula.weights import economic_weights
from spatialendog.error.iv_model import SARARIV, SEMIV
from spatialendog.error.likelihood_model import SARAR, SEM
from spatialendog.esf.eigenbasis import Eigenbasis
from spatialendog.esf.iv_model import ESFIV
from spatialendog.esf.lasso_model import ESF
from spatialendog.inference.diagnostics.lagrange import lm_tests
from spatialendog.inputs.weights.reading import read_weights
from spatialendog.mess.iv_model import MESSIV
from spatialendog.mess.likelihood_model import MESS
from spatialendog.mess.mixture import ChiSquareMixture, local_power
from spatialendog.report.comparison.compare import MODEL_INFO, summary_col
from spatialendog.report.comparison.interop import for_maketables
from spatialendog.report.plots import plot_coefficients
from spatialendog.sar.iv_model import SARIV
from spatialendog.sar.likelihood_model import SAR
from spatialendog.slx.iv_model import SLXIV
from spatialendog.slx.likelihood_model import SLX
from spatialendog.storage import moved as _moved

_moved.keep_old_paths()

__version__ = "0.2.0"

__all__ = [
    "ESF",
    "ESFIV",
    "MESS",
    "MESSIV",
    "MODEL_INFO",
    "SAR",
    "SARAR",
    "SARARIV",
    "SARIV",
    "SEM",
    "SEMIV",
    "SLX",
    "SLXIV",
    "ChiSquareMixture",
    "CopulaSAR",
    "CopulaSARIV",
    "Eigenbasis",
    "datasets",
    "economic_weights",
    "exceptions",
    "for_maketables",
    "lm_tests",
    "load",
    "local_power",
    "options",
    "plot_coefficients",
    "read_weights",
    "simulate",
    "summary_col",
]
