"""The script that a pandas user would write: python script.py FILE glum|statsmodels COVARIATES VARIANCE [WEIGHT...].

It prints the estimate and standard error for `female`. With weights it fits once for each, and prints their seconds.
"""

import gc
import json
import sys
import time

import numpy as np
import pandas as pd

file, library, covariates, variance, *weights = sys.argv[1:]
covariates = covariates.split(",")

months = [f"emp{month}" for month in range(1, 49)]
wide = pd.read_csv(file, usecols=["id", *covariates, *weights, *months])
rows = wide.melt(["id", *covariates, *weights], months, "month", "state").dropna(subset="state")
rows = rows.drop(columns="month").sort_values("id", kind="stable")
person = rows.groupby("id")["state"]
rows["following"] = person.shift(-1)
spell = (rows["state"] != person.shift()).cumsum()
rows["period"] = rows.groupby(spell).cumcount() + 1
rows = rows.dropna(subset="following")
event = (rows["following"] != rows["state"]).to_numpy(float)
x = rows[["period", "state", *covariates]].astype({"period": "category"})
clusters = pd.factorize(rows["id"])[0] if variance == "cluster" else None

if library == "glum":
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True, gradient_tol=1e-6)
    model.fit(x, event)
    position = model.feature_names_.index("female")
    covariance = model.covariance_matrix(x, event, robust=clusters is not None, clusters=clusters, dispersion=1)
    found = {"estimate": model.coef_[position], "error": np.sqrt(covariance[position + 1, position + 1])}
else:
    import statsmodels.api as sm

    x = pd.get_dummies(x, dtype=float)
    options = {} if clusters is None else {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    fits, seconds = [], []
    for weight in weights or [None]:
        start = time.perf_counter()
        # Logit is the quicker and smaller of the two, but only GLM takes weights.
        if weight:
            model = sm.GLM(event, x, sm.families.Binomial(), var_weights=rows[weight] / rows[weight].mean())
        else:
            model = sm.Logit(event, x)
            options["disp"] = False
        # As a careful user would, each refit starts from the first estimate.
        fitted = model.fit(start_params=fits[0][0] if fits else None, **options)
        fits.append((fitted.params, fitted.bse["female"]))
        seconds.append(time.perf_counter() - start)
        del model, fitted
        gc.collect()
    found = {"estimate": fits[0][0]["female"], "error": fits[0][1], "seconds": seconds}
print(json.dumps(found))
