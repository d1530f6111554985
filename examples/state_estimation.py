"""DC state estimation of a power grid whose areas keep their measurements to themselves.

A measurement is linear in the buses' voltage angles: z = Hθ + noise, with a known σ. Weighted by
1/σ², the residuals' sum of squares is chi-square unless a measurement is bad.
Run: python examples/state_estimation.py
"""

import numpy as np
import pandas as pd
import scipy.special

import fedlsq

FALSE_ALARM_RATE = 0.01
FLOW_SIGMA, INJECTION_SIGMA = 0.01, 0.02


def generated_grid(random: np.random.Generator, size: int = 30) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Buses on a ring with chords, in three areas. Bus 1 is the slack bus (type 3)."""
    bus = np.arange(1, size + 1)
    buses = pd.DataFrame({"bus": bus, "type": np.where(bus == 1, 3, 1), "area": (bus - 1) * 3 // size + 1})
    buses["angle_deg"] = random.normal(0, 5, size)
    starts, ends = np.concatenate([bus, bus[::2]]), np.concatenate([bus % size, (bus[::2] + 3) % size]) + 1
    return buses, pd.DataFrame(
        {"from": starts, "to": ends, "reactance": random.uniform(0.05, 0.3, len(ends))}
    )


def true_angles(buses: pd.DataFrame) -> pd.Series:
    """In radians from the slack bus, which is left out: its angle is 0 by definition."""
    angles = np.radians(buses["angle_deg"]).set_axis([f"bus{bus}" for bus in buses["bus"]])
    is_slack = (buses["type"] == 3).to_numpy()
    return pd.Series(angles - angles[is_slack].iloc[0])[~is_slack]


def measure(
    buses: pd.DataFrame, branches: pd.DataFrame, random: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Each area's table: a row of H, a reading z and a weight for each branch flow and bus injection."""
    bus = buses["bus"].to_numpy()
    leaves, enters = (branches[end].to_numpy()[:, None] == bus for end in ("from", "to"))
    incidence = leaves.astype(float) - enters
    flows = incidence / branches["reactance"].to_numpy()[:, None]
    angles = true_angles(buses)
    table = pd.DataFrame(np.vstack([flows, incidence.T @ flows]), columns=[f"bus{b}" for b in bus])[
        angles.index
    ]
    sigma = np.repeat([FLOW_SIGMA, INJECTION_SIGMA], [len(branches), len(buses)])
    readings = pd.DataFrame({"z": table @ angles + random.normal(0, sigma), "weight": sigma**-2})
    area = buses["area"].to_numpy()
    owner = np.concatenate([area[leaves.argmax(axis=1)], area])
    return {f"area-{name}": rows for name, rows in table.join(readings).groupby(owner)}


def estimate(areas: dict[str, pd.DataFrame]) -> fedlsq.Model:
    return fedlsq.fit("z ~ 0 + .", areas, weights="weight")


def chi_square_p_value(model: fedlsq.Model) -> float:
    return float(scipy.special.chdtrc(model.df_resid, model.ssr))


def worst_measurement(model: fedlsq.Model, areas: dict[str, pd.DataFrame]) -> tuple[str, int]:
    """The largest normalised residual. Each area can work its own out from the shared model."""
    scores = {}
    unit_covariance = model.cov_params() / model.scale
    for name, rows in areas.items():
        h = rows[model.terms]
        variance = 1 / rows["weight"] - (h @ unit_covariance * h).sum(axis=1)
        scores[name] = (rows["z"] - model.predict(rows)).abs() / np.sqrt(variance)
    worst: tuple[str, int] = pd.concat(scores).idxmax()
    return worst


def report(title: str, model: fedlsq.Model, buses: pd.DataFrame) -> None:
    p_value = chi_square_p_value(model)
    error = np.degrees((model.params - true_angles(buses)).abs().max())
    verdict = "BAD DATA" if p_value < FALSE_ALARM_RATE else "accepted"
    print(
        f"{title:<20} chi-square {model.ssr:6.1f} on {model.df_resid:.0f} degrees of freedom, "
        f"p = {p_value:.2g}: {verdict}; worst angle off by {error:.3f} degrees"
    )


def main() -> None:
    random = np.random.default_rng(1)
    buses, branches = generated_grid(random)
    areas = measure(buses, branches, random)
    print(f"{len(buses)} buses, {sum(map(len, areas.values()))} measurements, {len(areas)} areas")
    report("clean", estimate(areas), buses)

    faulty = areas["area-2"].index[3]
    areas["area-2"].loc[faulty, "z"] += 20 * FLOW_SIGMA
    model = estimate(areas)
    report("one bad meter", model, buses)

    area, suspect = worst_measurement(model, areas)
    print(f"{area} finds its measurement {suspect}; the faulty one is {faulty}")
    areas[area] = areas[area].drop(suspect)
    report("without it", estimate(areas), buses)


if __name__ == "__main__":
    main()
