"""The share of the long simulations that CI runs."""

import signal

import pytest

pytest_plugins = ["pytester"]

CONFTEST = """
from tests.support import budget

def pytest_addoption(parser):
    budget.add_options(parser)

def pytest_configure(config):
    config.pluginmanager.register(budget.Budget(config.option.budget, config.option.turn))
"""


def run(pytester, body, *options):
    pytester.makeconftest(CONFTEST)
    head = "import pytest, time\nseen = []\n@pytest.mark.parametrize('i', range(8))\ndef test(i):"
    pytester.makepyfile(f"{head}\n    seen.append(i)\n    {body}")
    reports = pytester.inline_run("-p", "no:xdist", *options).listoutcomes()
    return [[report.nodeid for report in group] for group in reports]


def test_the_turn_sets_the_order_and_failures_still_fail(pytester):
    first, again, other = (run(pytester, "assert i", "--budget=600", f"--turn={t}") for t in "aab")
    assert first == again != other
    assert [len(group) for group in first] == [7, 0, 1]


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs alarms")
@pytest.mark.parametrize("seconds", [0, 0.5])
def test_only_the_first_test_may_outlast_the_budget(pytester, seconds):
    outcomes = run(pytester, "assert len(seen) == 1 or time.sleep(60)", f"--budget={seconds}")
    assert [len(group) for group in outcomes] == [1, 7, 0]
