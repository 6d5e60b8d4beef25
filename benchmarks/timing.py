"""Time functions in this process, in turn, so that a slow spell of the machine hits them alike."""

import time

import numpy as np


def quickest(*functions, turns=3):
    seconds = np.full(len(functions), np.inf)
    for _ in range(turns):
        for k, function in enumerate(functions):
            started = time.perf_counter()
            function()
            seconds[k] = min(seconds[k], time.perf_counter() - started)
    return seconds
