"""A script for any release's interpreter: it fits generated formulas, and predicts from saved models.

Its argument is a folder with `cases.json`, the tables, and the models `today-N.json`. For each case N that
the release fits it saves `released-N.json`. It prints the predictions from each model that the release opens.
"""

import json
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import pandas as pd

import fedlsq


def predictions(path, sites):
    """Predict the rows of each site from a saved model. A site whose rows are refused gets None."""
    found = {}
    for site, rows in sites.items():
        try:
            found[site] = list(fedlsq.Model.load(path).predict(rows, site=site))
        except fedlsq.InputError:
            found[site] = None
    return found


def main(folder):
    warnings.simplefilter("ignore")
    printed = {}
    for number, (table, formula, options) in enumerate(json.loads((folder / "cases.json").read_text())):
        sites = dict(list(pd.read_csv(folder / f"{table}.csv").groupby("hospital")))
        with suppress(fedlsq.InputError):
            fedlsq.fit(formula, sites, **options).save(folder / f"released-{number}.json")
        for path in folder.glob(f"*-{number}.json"):
            printed[path.name] = predictions(path, sites)
    print(json.dumps(printed))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
