"""Repeat a random task, with the same numbers for any number of workers."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from spatialendog._typing import Seed
from spatialendog.checks import check_count
from spatialendog.exceptions import OptionError

T = TypeVar("T")
_BATCHES = 64  # enough to balance workers and move the progress bar, few enough to be cheap


def generator(rng: Seed) -> np.random.Generator:
    """A generator from a seed or a generator. ``None`` means seed 0, not fresh entropy."""
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"rng={rng!r} is not a seed. Give a non-negative integer or a numpy Generator."
        ) from error


def run_draws(
    task: Callable[[np.random.Generator], T],
    draws: int,
    *,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> list[T]:
    """Call ``task`` once for each draw, each time with an independent generator.

    Draw i gets the same stream whatever ``draws`` and ``n_jobs`` are. The work runs on joblib,
    so ``joblib.parallel_config(backend="dask")`` sends it to a cluster.
    """
    from joblib import Parallel, delayed
    from tqdm import tqdm

    draws = check_count("draws", draws)
    entropy = generator(rng).integers(2**63, size=2).tolist()
    size = -(-draws // _BATCHES)
    batches = [range(start, min(start + size, draws)) for start in range(0, draws, size)]
    jobs = (delayed(_run_batch)(task, entropy, batch) for batch in batches)
    outcomes: list[T] = []
    with tqdm(total=draws, disable=not progress, unit="draw") as bar:
        for done in Parallel(n_jobs=n_jobs, return_as="generator")(jobs):
            outcomes.extend(done)
            bar.update(len(done))
    return outcomes


def _run_batch(
    task: Callable[[np.random.Generator], T], entropy: list[int], batch: range
) -> list[T]:
    # Threaded BLAS sums in another order, which would tie the last digits to the worker count.
    with _thread_pools().limit(limits=1):
        seeds = (np.random.SeedSequence(entropy, spawn_key=(i,)) for i in batch)
        return [task(np.random.default_rng(seed)) for seed in seeds]


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
