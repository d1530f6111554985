"""The rates, best parameters and bounds of the IPG paper, as functions of the extreme eigenvalues of AᵀA."""

from fedlsq.solvers.theory import (
    IpgBound,
    Tuning,
    best_apc,
    best_dgd,
    best_heavy_ball,
    best_ipg,
    best_nesterov,
    ipg_bound,
    preconditioned_spectrum,
    preconditioner_rate,
    switch_round,
)

__all__ = [
    "IpgBound",
    "Tuning",
    "best_apc",
    "best_dgd",
    "best_heavy_ball",
    "best_ipg",
    "best_nesterov",
    "ipg_bound",
    "preconditioned_spectrum",
    "preconditioner_rate",
    "switch_round",
]
