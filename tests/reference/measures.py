"""The ACS paper's components, as sums over every pair or triple of different samples."""

from itertools import permutations

import numpy as np


def components(measure, x, y):
    i, j = np.array(list(permutations(range(len(x)), 2))).T
    a, b, c = np.array(list(permutations(range(len(x)), 3))).T
    if measure == "pearson":
        kernels = [x * y, x, y, x**2, y**2]
    elif measure == "kendall":
        kernels = [np.sign(x[i] - x[j]) * np.sign(y[i] - y[j]) / 4]
    elif measure == "sirs":
        kernels = [x[a] * x[b] * (y[a] < y[c]) * (y[b] < y[c])]
    else:
        dx, dy = np.abs(x[:, None] - x), np.abs(y[:, None] - y)
        kernels = [dy[i, j] * dx[i, j], dy[i, j], dx[i, j], dy[a, c] * dx[b, c]]
        kernels += [dy[i, j] ** 2, dy[a, c] * dy[b, c], dx[i, j] ** 2, dx[a, c] * dx[b, c]]
    return np.array([kernel.mean() for kernel in kernels])


def omega(measure, t):
    if measure == "pearson":
        return abs(t[0] - t[1] * t[2]) / np.sqrt((t[3] - t[1] ** 2) * (t[4] - t[2] ** 2))
    if measure == "dcor":
        return (t[0] + t[1] * t[2] - 2 * t[3]) / np.sqrt(
            (t[4] + t[1] ** 2 - 2 * t[5]) * (t[6] + t[2] ** 2 - 2 * t[7])
        )
    return abs(t[0]) if measure == "kendall" else t[0]
