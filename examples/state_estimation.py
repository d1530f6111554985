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
FLOW_SIGMA, INJECTION_SIGMA = 0.01, 0.02
TRIALS, SUSPECTS = 30, 20
Vector = NDArray[np.float64]


class Zone(NamedTuple):
    """A sparse row of H and a reading for each meter, both divided by the meter's σ."""

    h: Any
    z: Vector


def generated_grid(random: np.random.Generator, size: int = 2500) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Buses on a square, in 25 zones, with 1.4 branches each as in real grids.

    Bus 0 is the slack bus (type 3).
    """
    bus, side = np.arange(size), int(np.ceil(size**0.5))
    row, column = np.divmod(bus, side)
    buses = pd.DataFrame(
        {"bus": bus, "type": np.where(bus == 0, 3, 1), "angle_deg": random.normal(0, 5, size)}
    )
    buses["zone"] = row * 5 // side * 5 + column * 5 // side + 1
    # Each joins its neighbour to the left or the one above, and some join both.
    choice = random.random(size)
    left, up = (
        bus[(column > 0) & ((choice < 0.7) | (row == 0))],
        bus[(row > 0) & ((choice > 0.3) | (column == 0))],
    )
    branches = pd.DataFrame({"from": np.concatenate([left, up]), "to": np.concatenate([left - 1, up - side])})
    return buses, branches.assign(reactance=random.uniform(0.01, 0.3, len(branches)))


def read_grid(prefix: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.read_csv(f"{prefix}_buses.csv"), pd.read_csv(f"{prefix}_branches.csv")


def true_angles(buses: pd.DataFrame) -> Vector:
    """In radians from the slack bus, which is left out: its angle is 0 by definition."""
    angles, is_slack = np.radians(buses["angle_deg"].to_numpy()), buses["type"].to_numpy() == 3
    return np.asarray(angles[~is_slack] - angles[is_slack][0])


def measure(buses: pd.DataFrame, branches: pd.DataFrame, random: np.random.Generator) -> dict[str, Zone]:
    """Every branch's flow and every bus's injection."""
    leaves, enters = (pd.Index(buses["bus"]).get_indexer(pd.Index(branches[end])) for end in ("from", "to"))
    identity = scipy.sparse.eye_array(len(buses), format="csr")
    incidence = identity[leaves] - identity[enters]
    flows = scipy.sparse.diags_array(1 / branches["reactance"].to_numpy()) @ incidence
    h = scipy.sparse.vstack([flows / FLOW_SIGMA, incidence.T @ flows / INJECTION_SIGMA], "csr")
    h = h[:, buses["type"].to_numpy() != 3].sorted_indices()
    z = h @ true_angles(buses) + random.normal(size=h.shape[0])
    owners = np.concatenate([buses["zone"].to_numpy()[leaves], buses["zone"].to_numpy()])
    return {f"zone-{zone}": Zone(h[owners == zone], z[owners == zone]) for zone in np.unique(owners)}


def degrees_of_freedom(zones: dict[str, Zone]) -> int:
    return sum(len(zone.z) for zone in zones.values()) - int(next(iter(zones.values())).h.shape[1])


def worst_measurement(zones: dict[str, Zone], angles: Vector, random: np.random.Generator) -> tuple[str, int]:
    """The largest residual in units of its own spread, which is small where few meters check each other.

    The spreads come from further right-hand sides: roughly for all from pure noise, then exactly for a few.
    """
    noise = {name: Zone(h, random.normal(size=(len(z), TRIALS))) for name, (h, z) in zones.items()}
    fitted = fedlsq.solve(noise).x
    residuals = pd.concat({name: pd.Series(abs(z - h @ angles)) for name, (h, z) in zones.items()})
    spreads = np.concatenate([np.std(z - h @ fitted, axis=1) for h, z in noise.values()])
    suspects = (residuals / spreads).nlargest(SUSPECTS).index
    # What is left of a lone 1 at a meter has the length of that meter's spread.
    lone = {name: Zone(h, np.zeros((len(z), SUSPECTS))) for name, (h, z) in zones.items()}
    for column, (name, meter) in enumerate(suspects):
        lone[name].z[meter, column] = 1
    name, meter = suspects[int(np.argmax(residuals[suspects].to_numpy() / fedlsq.solve(lone).residual_norms))]
    return str(name), int(meter)


def estimate(title: str, zones: dict[str, Zone], buses: pd.DataFrame) -> Vector:
    result, freedom = fedlsq.solve(zones), degrees_of_freedom(zones)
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
    parser.add_argument("--grid", metavar="PREFIX", help="of PREFIX_buses.csv and PREFIX_branches.csv")
    prefix, random = parser.parse_known_args()[0].grid, np.random.default_rng(1)
    buses, branches = read_grid(prefix) if prefix else generated_grid(random)
    zones = measure(buses, branches, random)
    print(f"{len(buses):,} buses, {sum(len(zone.z) for zone in zones.values()):,} meters, {len(zones)} zones")
    estimate("clean", zones, buses)

    zones["zone-2"].z[faulty := 3] += 50
    name, suspect = worst_measurement(zones, estimate("one bad meter", zones, buses), random)
    print(f"{name} finds its measurement {suspect}; the faulty one is {faulty} of zone-2")
    others = np.arange(len(zones[name].z)) != suspect
    zones[name] = Zone(zones[name].h[others], zones[name].z[others])
    estimate("without it", zones, buses)


if __name__ == "__main__":
    main()
