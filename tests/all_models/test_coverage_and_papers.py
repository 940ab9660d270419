"""Coverage, size and the papers' tables, on the designs of replication/. Run with -m slow."""

import subprocess
import sys
from pathlib import Path

import pytest

from replication import after_fit, cherodian, derived, jin_lee, lee_yu, lin_song, liu_lee
from replication.cells import Effort, published
from replication.verdicts import saved_cells
from tests.support.basics import ROOT

pytestmark = pytest.mark.slow
EFFORT = Effort()


def within(rates, names, low, high):
    chosen = [rate for rate in rates if rate.quantity in names]
    assert {rate.quantity for rate in chosen} == set(names)
    assert not [rate for rate in chosen if rate.failed or not low <= rate.rate <= high]


def reproduce(paper, query, misses=None):
    """Beyond the misses that the page owns to, only what chance gives under its rule."""
    name = paper.__name__.split(".")[1]
    figures = published(name).query(query)
    cells = [cell for cell in paper.cells(EFFORT, figures) if not cell.change]
    assert len(cells) == len(figures) > 0
    saved = saved_cells(Path(paper.__file__).parent / "results" / f"{name}-tables.csv")
    known = {(c.table, c.row, c.statistic) for c in saved if not (c.reproduces or c.change)}
    rest = [cell for cell in cells if (cell.table, cell.row, cell.statistic) not in known]
    assert len(rest) > len(cells) / 2
    assert not [cell for cell in rest if not cell.within(3)]
    allowed = 1 + 0.05 * len(rest) if misses is None else misses
    assert sum(not cell.reproduces for cell in rest) <= allowed


@pytest.mark.parametrize("rho", [0.6, 0.99, 0.999])
def test_qmle_covers_near_a_unit_root(rho):
    within(lee_yu.qmle_rates(EFFORT, rho), ["x1", "x2", "x3", "rho"], 0.93, 0.965)


@pytest.mark.parametrize("n", ["98", "490"])
def test_liu_and_lee_tables_2_5_and_7(n):
    design = f"model == '1' and r2 == '0.1' and correlation == '0.5' and n == '{n}'"
    reproduce(liu_lee, f"{design} and table in ['2', '5', '7']")


@pytest.mark.parametrize("correlation", [0.1, 0.5, 0.9])
def test_self_consistent_correction_covers_rho(correlation):
    within(liu_lee.root_rates(EFFORT, correlation), ["rho"], 0.935, 0.98)


# The parts below share the two misses that chance allows their 21 cells.
QUEEN_144 = "n == '144' and contiguity == 'queen'"


def test_jin_and_lee_table_1():
    # The page owns to missing every cell with an R² of 0.8, which leaves nothing to check there.
    reproduce(jin_lee, f"{QUEEN_144} and r2 == '0.2' and table == '1'", misses=0)


@pytest.mark.parametrize("r2", ["0.2", "0.8"])
def test_jin_and_lee_tables_4_and_6(r2):
    # The restricted fit of a false model, and the power, depend on what the paper leaves unsaid.
    cells = "(table == '4' and estimator == 'N2SLS') or (table == '6' and zeta == '0 0')"
    reproduce(jin_lee, f"{QUEEN_144} and r2 == '{r2}' and ({cells})", misses=1)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("durbin", [True, ["x"]], ids=["full", "partial"])
def test_tests_of_zeta_hold_their_size(binary, durbin):
    rates = jin_lee.size_rates(EFFORT, binary, durbin)
    within(rates, ["distance difference", "gradient"], 0.035, 0.075)


def test_n2sls_intervals_cover_away_from_zeta_zero():
    rates = jin_lee.interval_rates(EFFORT, irregular=False)
    within(rates, ["Intercept", "x", "z", "W_x", "alpha"], 0.93, 0.97)


def test_irregular_and_profile_intervals_cover_at_zeta_zero():
    rates = jin_lee.interval_rates(EFFORT, irregular=True)
    irregular, profile = ([r for r in rates if word in r.call] for word in ("irregular", "profile"))
    within(irregular, ["Intercept", "x", "z", "W_x"], 0.925, 0.97)
    within(irregular, ["alpha"], 0.905, 0.97)  # its limit law is approached at the rate n^(-1/4)
    within(profile, ["Intercept", "x", "z", "W_x", "alpha"], 0.94, 1)


@pytest.mark.parametrize("case", ["n = 361", "two z", "gamma", "exponential"])
def test_lin_and_song_tables_1_2_and_4(case):
    reproduce(lin_song, f"case == '{case}' and estimator in ['MLE', 'IV']")


@pytest.mark.parametrize("case", ["n = 361", "gamma", "exponential"])
def test_copula_intervals_cover(case):
    rates, names = lin_song.default_rates(EFFORT, case), ["x1", "rho", "rho_vz"]
    if case == "n = 361":
        names += ["Intercept", "x2", "sigma_v"]
    else:  # these keep a small-sample bias when z is a regressor
        within(rates, ["Intercept", "x2", "z"], 0.92, 0.96)
    within(rates, names, 0.935, 0.965)


@pytest.mark.parametrize(
    "cells",
    [
        "table == '2.1' and links == '4' and estimator in ['Mi-Lasso2', 'Mi-pLasso2']",
        "table == '3.1' and correlation == '0.6' and estimator == 'Mi-2SL-a1'",
    ],
    ids=["2.1", "3.1"],
)
def test_cherodian_tables(cells):
    reproduce(cherodian, f"n == '500' and {cells}")


def test_lasso_sandwich_covers_but_for_the_bias_of_the_thesis_design():
    within(cherodian.default_rates(EFFORT, "ESF"), ["x"], 0.885, 0.97)


@pytest.mark.parametrize("exponent", [1, 2])
@pytest.mark.parametrize("label", cherodian.LATTICE_DESIGNS)
def test_lasso_sandwich_covers_where_there_is_no_bias(label, exponent):
    within(cherodian.lattice_rates(EFFORT, label, exponent), ["x"], 0.93, 0.97)


def test_refitted_filters_cover_under_unequal_variances():
    rates = cherodian.refit_rates(EFFORT, "independent x and errors, s.d. |x|")
    within(rates, ["x", "p"], 0.92, 0.985)


@pytest.mark.parametrize("name", ["SAR", "SARIV", "MESS", "MESSIV", "CopulaSAR", "CopulaSARIV"])
def test_impact_intervals_cover(name):
    slopes = ["x1"] if "Copula" in name else ["x", "p"]
    names = [f"{kind}: {x}" for kind in ("direct", "indirect", "total") for x in slopes]
    within(after_fit.impact_rates(EFFORT, name), names, 0.93, 0.97)


@pytest.mark.parametrize(
    "name, label",
    [
        ("SARIV", "serial errors, effects for regions of 7 units"),
        ("SAR", "unequal variances, unit effects"),
    ],
)
def test_predictions_with_absorbed_effects_cover_under_robust_errors(name, label):
    rates = derived.panel_rates(EFFORT, name, label)
    within(rates, [rate.quantity for rate in rates if rate.kind == "coverage"], 0.92, 0.98)
    within(rates, ["a note"], 0, 0)


def test_the_call_that_the_impacts_name_covers_at_a_high_rho():
    default, named, flagged = derived.strong_rates(EFFORT, "SAR", 0.9)
    assert default.rate < 0.92 <= named.rate and not named.failed
    assert flagged.rate > 0.95


def test_replication_command_writes_both_pages(tmp_path):
    command = [sys.executable, "-m", "replication", "--share", "0.001", "--out", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    tables, rates = (
        (tmp_path / name).read_text(encoding="utf-8") for name in ("replication.md", "coverage.md")
    )
    for paper in (lee_yu, liu_lee, jin_lee, lin_song, cherodian):
        assert paper.TITLE in tables and paper.TITLE in rates
