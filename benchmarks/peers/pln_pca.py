"""Fit Poisson PCA (Chiquet 2018) with pyPLNmodels, for `steps` steps or with its defaults."""

import sys
import time

import numpy as np
from pyPLNmodels import PlnPCA

if __name__ == "__main__":
    data = np.load(sys.argv[1])
    stopping = {"maxiter": int(data["steps"]), "tol": 0} if "steps" in data else {}
    started = time.process_time()
    model = PlnPCA(data["counts"], exog=data["covariates"], rank=int(data["rank"])).fit(**stopping)
    seconds = time.process_time() - started
    coefficients, loadings = (np.asarray(part) for part in (model.coef, model.components))
    np.savez(sys.argv[2], seconds=seconds, coefficients=coefficients, loadings=loadings)
