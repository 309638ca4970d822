"""The indicators from their textbook definitions, one group at a time."""

from fractions import Fraction

import numpy as np


def quantile(y, w, p):
    pairs = sorted((value, Fraction(weight)) for value, weight in zip(y, w, strict=True) if weight)
    wanted, reached = Fraction(str(p)) * sum(weight for _, weight in pairs), 0
    for k, (value, weight) in enumerate(pairs):
        reached += weight
        if reached == wanted:
            return (value + pairs[k + 1][0]) / 2
        if reached > wanted:
            return value
    raise AssertionError


def indicator(name, y, w, line=None):
    if name in ("ge0", "ge1"):
        y, w = y[y > 0], w[y > 0]
    mean = np.average(y, weights=w)
    match name:
        case "mean":
            return mean
        case "headcount" | "gap" | "severity":
            power = ["headcount", "gap", "severity"].index(name)
            return np.average(np.where(y < line, (1 - y / line) ** power, 0), weights=w)
        case "gini":
            return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() ** 2 * mean)
        case "ge0":
            return np.log(mean) - np.average(np.log(y), weights=w)
        case "ge1":
            return np.average(y / mean * np.log(y / mean), weights=w)
        case "ge2":
            return (np.average((y / mean) ** 2, weights=w) - 1) / 2
        case "quintile_share":
            top, bottom = y > quantile(y, w, 0.8), y <= quantile(y, w, 0.2)
            return np.average(y[top], weights=w[top]) / np.average(y[bottom], weights=w[bottom])
    return quantile(y, w, 0.5 if name == "median" else int(name[1:]) / 100)
