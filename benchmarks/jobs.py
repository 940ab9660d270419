"""What is timed. A job names a model of ``worker.ours``; "+impacts" adds its impacts."""

from benchmarks.data import Data

NETWORKS = ("network", "directed", "hubs")
SMALL = [Data(2_500), Data(2_500, "6-nearest"), Data(2_500, rho=0.99)]

#: Each is a job, its data and its peers, and runs in a process of its own.
JOBS = [
    *(("SAR", data, ["spreg", "R"]) for data in SMALL),
    *(("SAR", Data(100_000, kind), ["R"]) for kind in ("Delaunay", "6-nearest")),
    *(("SAR+impacts", Data(100_000, rho=rho), ["R"]) for rho in (0.9, 0.99)),
    ("SAR+impacts from a libpysal W", Data(100_000, rho=0.99), ["R"]),
    ("SAR+impacts with CHOLMOD", Data(100_000, rho=0.99), ["R"]),
    *(("SAR+impacts", Data(10_000, k, rho), ["R-MC"]) for rho in (0.5, 0.95) for k in NETWORKS),
    *(("SAR+impacts", Data(25_000, "band", rho), ["R-MC"]) for rho in (0.5, 0.95)),
    *(("SAR+impacts", Data(40_000, kind), ["R-MC"]) for kind in ("Delaunay", "20-nearest")),
    *(("SAR+impacts", Data(n, "dense"), ["eigvalsh"]) for n in (3_000, 6_000)),
    ("SARIV", Data(100_000), ["spreg", "R"]),
    ("SARIV from a libpysal W", Data(100_000), ["spreg"]),
    *((name, Data(25_000, lam=0.3), ["R"]) for name in ("SEM", "SARAR")),
    *((name, Data(100_000, lam=0.3), ["spreg"]) for name in ("SEMIV", "SARARIV")),
    ("MESS", Data(100_000), ["R"]),
    ("ESF", Data(2_000), ["R"]),
    ("stepwise", Data(506, "Boston"), ["R"]),
    ("selection", Data(100_000), []),
    *(("SAR+impacts", Data(100_000, kind, 0.99), []) for kind in NETWORKS),
    *(("SAR+impacts", Data(1_000_000, rho=rho), []) for rho in (0.5, 0.9, 0.99)),
    ("SAR+impacts with CHOLMOD", Data(1_000_000, rho=0.99), []),
]

#: Every model is timed, with its impacts, on every W at sizes ten times apart.
GROWTH_MODELS = [
    *("SAR", "SARIV", "MESS", "MESSIV", "CopulaSAR", "CopulaSARIV"),
    *("SEM", "SEMIV", "SARAR", "SARARIV", "ESF", "ESFIV"),
]
GROWTH_SIZES = {
    "Delaunay": (10_000, 100_000, 1_000_000),
    **dict.fromkeys(["20-nearest", *NETWORKS], (3_000, 30_000, 300_000)),
    "band": (1_000, 10_000, 100_000),
    "dense": (250, 2_500),
}
