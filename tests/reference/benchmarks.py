"""Benchmarks as the optimisation problems that they are, solved by general methods."""

import clarabel
import numpy as np
from scipy import sparse


def equality_constrained(hessian, matrix, targets, start):
    """Minimises (x - start)' H (x - start) with A x = t, from the dense optimality conditions."""
    zeros = np.zeros((len(targets), len(targets)))
    system = np.block([[hessian, matrix.T], [matrix, zeros]])
    right = np.concatenate([np.zeros(len(start)), targets - matrix @ start])
    return start + np.linalg.solve(system, right)[: len(start)]


def bounded(hessian, matrix, targets, start, lower, upper, tolerance=1e-12):
    """The same between bounds, by Clarabel's interior-point method."""
    identity = sparse.eye_array(len(start), format="csr")
    lower, upper = np.broadcast_to(lower, start.shape), np.broadcast_to(upper, start.shape)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    rows = sparse.vstack([sparse.csr_array(matrix), -identity[has_lower], identity[has_upper]])
    right = [targets - matrix @ start, (start - lower)[has_lower], (upper - start)[has_upper]]
    cones = [
        clarabel.ZeroConeT(len(targets)),
        clarabel.NonnegativeConeT(rows.shape[0] - len(targets)),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(sparse.csr_array(hessian))),
        np.zeros(len(start)),
        sparse.csc_matrix(rows),
        np.concatenate(right),
        cones,
        settings,
    ).solve()
    assert "Solved" in str(solution.status)
    return start + np.array(solution.x)


def proportional_fitting(start, margins, weights, upper=np.inf):
    """Deming and Stephan's raking. `margins` pairs group codes with weighted sums' targets."""
    free = start.copy()
    for _ in range(3000):
        for codes, targets in margins:
            free *= (targets / np.bincount(codes, weights * np.minimum(free, upper)))[codes]
    return np.minimum(free, upper)
