"""How many threads run, and that they can be stopped."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import branchfilter as bf
from branchfilter._engine.ensemble.passes import openmp_threads
from branchfilter._threads import cached_property
from models import relaxing, small_filter, snapshot

needs_threads = pytest.mark.skipif(
    sys.platform != "linux" or not openmp_threads() or joblib.cpu_count() < 2,
    reason="counts the threads of OpenMP on Linux",
)


def threads_started(online, limit):
    """Count on a new thread, for which OpenMP has no helpers yet."""

    def count():
        before = set(os.listdir("/proc/self/task"))
        with threadpool_limits(limit, "openmp"):
            online.partial_fit(0.5)
        return len(set(os.listdir("/proc/self/task")) - before)

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(count).result()


@needs_threads
@pytest.mark.skipif(
    any(each["prefix"] == "libomp" for each in threadpool_info()),
    reason="LLVM's OpenMP lends idle threads to a new caller, so that none is started",
)
@pytest.mark.parametrize("at_binding", [1, 2])
@pytest.mark.parametrize("kind", [bf.BranchingFilter, bf.BranchingSmoother])
def test_the_limit_of_the_moment_holds_unless_n_threads_is_set(kind, at_binding):
    with threadpool_limits(at_binding, "openmp"):
        free, fixed = (kind(relaxing(), dt=1, n_threads=n).fit([0.0]) for n in (None, 2))
    assert [threads_started(free, limit) for limit in (1, 2, 1)] == [0, 1, 0]
    assert threads_started(fixed, 1) == 1


def output_of(program, **settings):
    kept = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    done = subprocess.run(
        [sys.executable, "-c", program], env=kept | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


CORES_OF_NEW_THREADS = """
def cores_of_new_threads():
    import branchfilter as bf
    before = set(os.listdir("/proc/self/task"))
    bf.BranchingFilter(bf.catalog.local_level(), dt=1).fit([1.0, 2.0])
    new = set(os.listdir("/proc/self/task")) - before
    return set().union(*(os.sched_getaffinity(int(each)) for each in new))
"""

BOUND = f"""
import os, sklearn
{CORES_OF_NEW_THREADS}
own = os.sched_getaffinity(0)
print(bool(cores_of_new_threads() - own), os.sched_getaffinity(0) == own)
"""


@needs_threads
@pytest.mark.slow
def test_threads_that_are_bound_to_cores_get_more_than_one():
    assert output_of(BOUND, OMP_PROC_BIND="true") == ["True", "True"]


FORKED = f"""
import ctypes, os, signal, scipy.stats, sklearn.base
{CORES_OF_NEW_THREADS}
def import_in_a_child():
    if os.fork() == 0:
        signal.alarm(60)
        print(bool(cores_of_new_threads()), flush=True)
        os._exit(0)
    assert os.wait()[1] == 0

import_in_a_child()
idle = ctypes.CDLL(None).getpid
ctypes.CDLL("libgomp.so.1").GOMP_parallel(idle, None, 2, 0)
import_in_a_child()
"""


@needs_threads
@pytest.mark.slow
def test_a_child_that_imports_us_has_threads_unless_its_parent_had_our_openmp():
    with open("/proc/self/maps") as loaded:
        if "/libgomp.so.1" not in loaded.read():
            pytest.skip("the engine does not use the system's GNU OpenMP")
    assert output_of(FORKED) == ["True", "False"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs a fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda online: online.partial_fit(1.0).mean_,
        lambda online: online.predict(1.0, of="measurement"),
    ],
    ids=["partial_fit", "predict"],
)
def test_a_child_that_is_forked_during_a_call_goes_on_from_before_it(call):
    is_inside, may_leave = threading.Event(), threading.Event()

    def signal_of(x):
        if threading.current_thread().name == "busy":
            is_inside.set()
            may_leave.wait(60)
        return np.asarray(x, dtype=float).view(np.int64).view(float)  # not to be traced

    model = relaxing(sensor=bf.SampledSensor(signal_of, 1.0))
    online, twin = (small_filter(model, dt=1.0).fit([0.5]) for _ in range(2))
    wanted = call(twin)
    busy = threading.Thread(target=call, args=(online,), name="busy")
    busy.start()
    try:
        assert is_inside.wait(60)
        if not (child := os.fork()):
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(20)
                os._exit(0 if call(online) == wanted else 1)
            finally:
                os._exit(2)
    finally:
        may_leave.set()
        busy.join()
    assert os.waitpid(child, 0)[1] == 0


def test_a_property_that_one_thread_is_computing_holds_up_no_other():
    class Holder:
        @cached_property
        def depth(self):
            if self is not first:
                return 0
            return 1 + pool.submit(lambda: Holder().depth).result(20)

    with ThreadPoolExecutor(1) as pool:
        first = Holder()
        assert first.depth == vars(first)["depth"] == 1


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.parametrize("n_threads", [1, 2])
def test_ctrl_c_is_heard_in_the_midst_of_many_jumps(n_threads):
    model = relaxing(jumps=bf.Jumps(9000.0, stats.norm(0, 0.01)), t0=0.0)
    settings = {"n_trajectories": 20_000, "max_step": 1.0, "n_threads": n_threads}
    online, twin = (small_filter(model, **settings).fit([0.5], t=[0.0]) for _ in range(2))
    heard = []

    def interrupt_at_the_third(number, frame):
        # Signals that wait for the end of the call count as one.
        heard.append(number)
        if len(heard) == 3:
            raise KeyboardInterrupt
        signal.setitimer(signal.ITIMER_REAL, 0.01)

    handler = signal.signal(signal.SIGALRM, interrupt_at_the_third)
    signal.setitimer(signal.ITIMER_REAL, 0.1)
    try:
        with pytest.raises(KeyboardInterrupt):
            online.partial_fit(0.0, t=8.0)  # one pass, of over a billion jumps
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    assert snapshot(online.partial_fit(0.0, t=1e-3)) == snapshot(twin.partial_fit(0.0, t=1e-3))
