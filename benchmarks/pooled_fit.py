"""The peer of `fedlsq fit`: regress y on the other columns of the CSV files given, pooled.

pyarrow is pandas' fastest reader, and arrays spare statsmodels its formula machinery.
"""

import json
import sys

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS

if __name__ == "__main__":
    table = pd.concat([pd.read_csv(file, engine="pyarrow") for file in sys.argv[1:]], ignore_index=True)
    y = table.pop("y").to_numpy()
    table.insert(0, "Intercept", 1.0)
    fit = OLS(y, np.asarray(table), hasconst=True).fit(method="qr")
    columns = {"x": fit.params, "std_errors": fit.bse, "p_values": fit.pvalues, "r_squared": fit.rsquared}
    print(json.dumps({name: values.tolist() for name, values in columns.items()}))
