"""What is timed. A job names a model of ``worker.ours``; "+impacts" adds its impacts."""

from benchmarks.data import Data

VARIANTS = [{}, {"neighbours": "6-nearest"}, {"rho": 0.99}]

#: Each is a job, its data and its peers, and runs in a process of its own.
JOBS = [
    *(("SAR", Data(2_500, **v), ["spreg", "R"]) for v in VARIANTS),
    *(("SAR", Data(100_000, **v), ["R"]) for v in VARIANTS),
    *(("SAR+impacts", Data(10_000, kind), ["R-MC"]) for kind in ("network", "directed", "hubs")),
    ("SAR+impacts", Data(25_000, "band"), ["R-MC"]),
    ("SAR+impacts", Data(40_000), ["R-MC"]),
    ("SAR+impacts", Data(40_000, "20-nearest"), ["R-MC"]),
    ("SAR+impacts", Data(3_000, "dense"), ["eigvalsh"]),
    ("SARIV", Data(100_000), ["spreg", "R"]),
    ("SARIV from a libpysal W", Data(100_000), ["spreg"]),
    *((name, Data(25_000, lam=0.3), ["R"]) for name in ("SEM", "SARAR")),
    *((name, Data(100_000, lam=0.3), ["spreg"]) for name in ("SEMIV", "SARARIV")),
    ("MESS", Data(100_000), ["R"]),
    ("ESF", Data(2_000), ["R"]),
    ("stepwise", Data(506, "Boston"), ["R"]),
    ("MESSIV", Data(100_000), []),
    ("selection", Data(100_000), []),
    *(("SAR+impacts", Data(100_000, kind, 0.99), []) for kind in ("network", "directed")),
    ("SAR+impacts", Data(6_000, "dense"), []),
    ("SAR+impacts", Data(100_000), []),
    *((f"{name}+impacts", Data(1_000_000), []) for name in ("SAR", "SARIV", "MESS")),
    *((name, Data(1_000_000, lam=0.3), []) for name in ("SEM", "SEMIV", "SARAR", "SARARIV")),
    ("SAR+impacts", Data(1_000_000, rho=0.99), []),
]

#: Every model is timed, with impacts, on every W at this size and at a tenth of it.
GROWTH_MODELS = [
    *("SAR", "SARIV", "MESS", "MESSIV", "CopulaSAR", "CopulaSARIV"),
    *("SEM", "SEMIV", "SARAR", "SARARIV"),
]
GROWTH_SIZES = {
    **dict.fromkeys(["Delaunay", "20-nearest", "network", "directed", "hubs"], 30_000),
    "band": 10_000,
    "dense": 2_500,
}
