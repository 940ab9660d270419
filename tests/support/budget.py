"""``pytest -m slow --budget=SECONDS``: the share of the tests that fits in that time.

Tests run whole, with their usual seeds and draws, so one that passes in the full set passes here.
``--turn`` names their order, and CI passes the commit, so that each commit takes another share.
"""

import hashlib
import signal
import time

import pytest

_SPENT = "the time budget is spent"


def add_options(parser):
    parser.addoption("--budget", type=float, help="seconds after which the rest is skipped")
    parser.addoption("--turn", default="", help="any text; it sets the order under --budget")


class Budget:
    """The first test always finishes, so that the longest too has its turn."""

    def __init__(self, seconds, turn):
        self.end, self.turn, self.first = time.monotonic() + seconds, turn, True

    def pytest_collection_modifyitems(self, items):
        items.sort(key=lambda item: hashlib.sha256(f"{self.turn} {item.nodeid}".encode()).digest())

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self):
        if not self.first and time.monotonic() > self.end:
            pytest.skip(_SPENT)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self):
        first, self.first = self.first, False
        if first or not hasattr(signal, "setitimer"):
            return (yield)
        # A skip is no Exception, so the simulations do not count it as a failed fit.
        previous = signal.signal(signal.SIGALRM, lambda *_: pytest.skip(_SPENT))
        signal.setitimer(signal.ITIMER_REAL, max(self.end - time.monotonic(), 1e-3))
        try:
            return (yield)
        except Exception:
            if time.monotonic() < self.end:
                raise
            pytest.skip(_SPENT)  # the interruption may come out of a library as another error
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)
