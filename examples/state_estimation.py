"""DC state estimation of a power grid whose zones keep their measurements to themselves.

A measurement is linear in the buses' voltage angles: z = Hθ + noise, with a known σ. With each row divided by
its σ, the residuals' sum of squares is chi-square unless a measurement is bad.

Run: python examples/state_estimation.py [--grid data/power/pegase9241]
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.special
from numpy.typing import NDArray

import fedlsq

FALSE_ALARM_RATE = 0.01
# The noise of a meter on a branch, and of one at a bus.
FLOW_SIGMA = 0.01
INJECTION_SIGMA = 0.02
# The search for a bad meter solves for this many vectors of noise, and then looks closely at so many meters.
TRIALS = 30
SUSPECTS = 20
Vector = NDArray[np.float64]


class Zone(NamedTuple):
    """One zone's meters: for each, a sparse row of H and a reading, both divided by the meter's σ."""

    h: Any
    z: Vector


def generated_grid(random: np.random.Generator, size: int = 2500) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Generate the tables of buses and branches for a grid that is laid out on a square.

    It has 25 zones, and 1.4 branches for each bus as real grids do. Bus 0 is the slack bus (type 3).
    """
    bus = np.arange(size)
    side = int(np.ceil(size**0.5))
    row, column = np.divmod(bus, side)
    buses = pd.DataFrame(
        {"bus": bus, "type": np.where(bus == 0, 3, 1), "angle_deg": random.normal(0, 5, size)}
    )
    buses["zone"] = row * 5 // side * 5 + column * 5 // side + 1
    # Each bus is joined to its neighbour to the left or the one above, and some to both.
    choice = random.random(size)
    left = bus[(column > 0) & ((choice < 0.7) | (row == 0))]
    up = bus[(row > 0) & ((choice > 0.3) | (column == 0))]
    branches = pd.DataFrame({"from": np.concatenate([left, up]), "to": np.concatenate([left - 1, up - side])})
    return buses, branches.assign(reactance=random.uniform(0.01, 0.3, len(branches)))


def read_grid(prefix: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.read_csv(f"{prefix}_buses.csv"), pd.read_csv(f"{prefix}_branches.csv")


def true_angles(buses: pd.DataFrame) -> Vector:
    """Return the buses' angles in radians from the slack bus, which is left out as its own is 0."""
    angles = np.radians(buses["angle_deg"].to_numpy())
    is_slack = buses["type"].to_numpy() == 3
    return np.asarray(angles[~is_slack] - angles[is_slack][0])


def measure(buses: pd.DataFrame, branches: pd.DataFrame, random: np.random.Generator) -> dict[str, Zone]:
    """Simulate a noisy meter for every branch's flow and every bus's injection, and sort them by zone."""
    # For each branch, the positions of the bus that it leaves and of the one that it enters.
    leaves = pd.Index(buses["bus"]).get_indexer(pd.Index(branches["from"]))
    enters = pd.Index(buses["bus"]).get_indexer(pd.Index(branches["to"]))
    identity = scipy.sparse.eye_array(len(buses), format="csr")
    incidence = identity[leaves] - identity[enters]
    flows = scipy.sparse.diags_array(1 / branches["reactance"].to_numpy()) @ incidence
    h = scipy.sparse.vstack([flows / FLOW_SIGMA, incidence.T @ flows / INJECTION_SIGMA], "csr")
    h = h[:, buses["type"].to_numpy() != 3].sorted_indices()
    z = h @ true_angles(buses) + random.normal(size=h.shape[0])
    # A branch's meter belongs to the zone that the branch leaves.
    owners = np.concatenate([buses["zone"].to_numpy()[leaves], buses["zone"].to_numpy()])
    return {f"zone-{zone}": Zone(h[owners == zone], z[owners == zone]) for zone in np.unique(owners)}


def degrees_of_freedom(zones: dict[str, Zone]) -> int:
    """Return the number of meters less the number of unknown angles."""
    meters = sum(len(zone.z) for zone in zones.values())
    any_zone = next(iter(zones.values()))
    return meters - int(any_zone.h.shape[1])


def worst_measurement(zones: dict[str, Zone], angles: Vector, random: np.random.Generator) -> tuple[str, int]:
    """Return the zone and the number of the meter that is most likely to be bad.

    That is the one whose residual is largest in units of its own standard deviation, or spread. A spread is
    small where few other meters check this one. The spreads come from solving for further right-hand sides:
    first roughly for all meters, and then exactly for a few suspects.
    """
    # The residuals of a fit to pure noise show roughly every meter's spread.
    noise = {name: Zone(h, random.normal(size=(len(z), TRIALS))) for name, (h, z) in zones.items()}
    fitted = fedlsq.solve(noise).x
    residuals = pd.concat({name: pd.Series(abs(z - h @ angles)) for name, (h, z) in zones.items()})
    spreads = np.concatenate([np.std(z - h @ fitted, axis=1) for h, z in noise.values()])
    suspects = (residuals / spreads).nlargest(SUSPECTS).index
    # If b is 1 at one meter and 0 elsewhere, the residual's norm is exactly that meter's spread.
    lone = {name: Zone(h, np.zeros((len(z), SUSPECTS))) for name, (h, z) in zones.items()}
    for column, (name, meter) in enumerate(suspects):
        lone[name].z[meter, column] = 1
    exact_spreads = fedlsq.solve(lone).residual_norms
    name, meter = suspects[int(np.argmax(residuals[suspects].to_numpy() / exact_spreads))]
    return str(name), int(meter)


def estimate(title: str, zones: dict[str, Zone], buses: pd.DataFrame) -> Vector:
    """Estimate the angles, print the chi-square test for bad data, and return the angles."""
    result = fedlsq.solve(zones)
    freedom = degrees_of_freedom(zones)
    p_value = scipy.special.chdtrc(freedom, result.residual_norm**2)
    error = np.degrees(abs(result.x - true_angles(buses)).max())
    print(
        f"{title:<14} {result.method} in {result.rounds + result.setup_rounds} rounds; chi-square "
        f"{result.residual_norm**2:,.0f} on {freedom:,}, p = {p_value:.2g}: "
        f"{'BAD DATA' if p_value < FALSE_ALARM_RATE else 'accepted'}; worst angle off by {error:.3f} degrees"
    )
    return result.x


def main() -> None:
    parser = argparse.ArgumentParser(description="Find a bad meter in a grid.")
    parser.add_argument("--grid", metavar="PREFIX", help="read PREFIX_buses.csv and PREFIX_branches.csv")
    arguments, _ = parser.parse_known_args()
    random = np.random.default_rng(1)
    buses, branches = read_grid(arguments.grid) if arguments.grid else generated_grid(random)
    zones = measure(buses, branches, random)
    print(f"{len(buses):,} buses, {sum(len(zone.z) for zone in zones.values()):,} meters, {len(zones)} zones")
    estimate("clean", zones, buses)

    faulty = 3
    zones["zone-2"].z[faulty] += 50
    angles = estimate("one bad meter", zones, buses)
    name, suspect = worst_measurement(zones, angles, random)
    print(f"{name} finds its measurement {suspect}; the faulty one is {faulty} of zone-2")
    others = np.arange(len(zones[name].z)) != suspect
    zones[name] = Zone(zones[name].h[others], zones[name].z[others])
    estimate("without it", zones, buses)


if __name__ == "__main__":
    main()
