"""Three hospitals estimate one treatment effect without pooling their patients.

The tables are generated, and differ as real ones do: in column order, in the wards that they have,
and in missing values. Run: python examples/multi_site_regression.py
"""

import numpy as np
import pandas as pd

import fedlsq

TRUE_EFFECT = -4.0


def hospital(random: np.random.Generator, patients: int, wards: list[str], baseline: float) -> pd.DataFrame:
    """Generate one hospital's patients, whose blood pressure depends on age, BMI, treatment and ward."""
    age = random.uniform(30, 85, patients)
    bmi = random.lognormal(3.25, 0.15, patients)
    treatment = random.choice(["control", "drug"], patients)
    ward = random.choice(wards, patients)
    pressure = baseline + 0.4 * age + 12 * np.log(bmi) + np.where(treatment == "drug", TRUE_EFFECT, 0)
    pressure += np.where(ward == "surgery", 3, 0) + random.normal(0, age / 10)
    bmi[random.random(patients) < 0.03] = np.nan
    table = pd.DataFrame({"pressure": pressure, "age": age, "bmi": bmi, "treatment": treatment, "ward": ward})
    return table[random.permutation(table.columns)]


def main() -> None:
    random = np.random.default_rng(7)
    tables = {
        "north": hospital(random, 900, ["cardiology", "general", "surgery"], 70),
        "south": hospital(random, 400, ["general", "surgery"], 73),
        "west": hospital(random, 650, ["cardiology", "general"], 68),
    }
    model = fedlsq.fit(
        "pressure ~ treatment + age + log(bmi) + ward",
        tables,
        site_effects=True,
        cov="HC3",  # The noise grows with age.
        tests="ward[T.general] = 0, ward[T.surgery] = 0",
        transport="tcp",
    )
    print(model.summary())

    low, high = model.conf_int().loc["treatment[T.drug]"]
    print(f"\nThe drug's effect is between {low:.2f} and {high:.2f}; the true one is {TRUE_EFFECT}.")
    patient = pd.DataFrame({"treatment": ["drug"], "age": [60], "bmi": [27], "ward": ["general"]})
    print(f"Expected pressure of a new patient at south: {model.predict(patient, site='south').iloc[0]:.1f}")


if __name__ == "__main__":
    main()
