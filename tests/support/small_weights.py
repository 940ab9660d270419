"""A small W on which a reader that loses an order, a sign or a digit goes wrong."""

import numpy as np

IDS = [907, 13, 250, 88, 4001, 5]


# Asymmetric, with both signs, very small and large weights, and an island in the middle.
W = np.array(
    [
        [0, -0.25, 0, 1.5e-7, 0, 3],
        [2, 0, 0, 0, -1e5, 0],
        [0, 0, 0, 0, 0, 0],
        [0.125, 7, 0, 0, 0, 0],
        [0, 1 / 3, 0, 9, 0, 1],
        [4, 0, 0, 0, 0.5, 0],
    ]
)
