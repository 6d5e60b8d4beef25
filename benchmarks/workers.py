"""Each filter runs in a process of its own, held to its cores, and is timed there."""

import importlib
import json
import os
import subprocess
import sys
import time

import numpy as np

#: `particles` needs NumPy below 2, so it has an environment of its own.
PARTICLES_PYTHON = os.path.join(os.path.dirname(__file__), "..", ".venv-particles", "bin", "python")


class Worker:
    """A process that answers calls to one module in `peers`, on the last cores but `skipped`."""

    def __init__(self, library, cores=1, skipped=0, is_fused=True):
        python = PARTICLES_PYTHON if library == "particles" else sys.executable
        limits = {
            "OMP_NUM_THREADS": str(cores),
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONWARNINGS": "ignore::UserWarning",  # small ensembles rightly warn
            "JAX_PLATFORMS": "cpu",
            "BRANCHFILTER_FUSED": str(int(is_fused)),
        }
        self.process = subprocess.Popen(
            [python, __file__, library, str(cores), str(skipped)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | limits,
        )

    def send(self, function, name, z, *arguments, **options):
        """Start a call of the function."""
        print(
            json.dumps([function, name, z.tolist(), arguments, options]),
            file=self.process.stdin,
            flush=True,
        )

    def receive(self):
        """Return the seconds that the function took, and its result."""
        return json.loads(self.process.stdout.readline())

    def call(self, *arguments, **options):
        """Send, and receive."""
        self.send(*arguments, **options)
        return self.receive()

    def run(self, name, z, size, seed, **options):
        """Return the seconds, the means, the sds and the log-likelihood of one run."""
        seconds, (means, stds, score) = self.call("run", name, z, size, seed, **options)
        return seconds, np.array(means), np.array(stds), score


def serve(library, cores, skipped):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0), reverse=True)[skipped:][:cores])
    module = importlib.import_module(f"peers.with_{library}")
    for line in sys.stdin:
        function, name, z, arguments, options = json.loads(line)
        z = np.array(z)
        started = time.perf_counter()
        result = getattr(module, function)(name, z, *arguments, **options)
        seconds = time.perf_counter() - started
        print(json.dumps([seconds, result], default=lambda array: array.tolist()), flush=True)


if __name__ == "__main__":
    serve(sys.argv[1], *map(int, sys.argv[2:]))
