"""Fit PlnPCA with its defaults on one thread and print the CPU seconds. Runs in its own
environment."""

import sys
import time

import numpy as np
import torch
from pyPLNmodels import PlnPCA

if __name__ == "__main__":
    torch.set_num_threads(1)
    data = np.load(sys.argv[1])
    started = time.process_time()
    PlnPCA(data["counts"], exog=data["covariates"], rank=int(data["rank"])).fit()
    print("\n", time.process_time() - started)
