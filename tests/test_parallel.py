import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import both_methods, codes, fingerprint, q, seeded_bowl

import spsainfer as si


@both_methods
@pytest.mark.parametrize("policy", ["raise", "retry"])
def test_synchronous_runs_do_not_depend_on_the_workers(parts, policy):
    def simulate(x, seed):
        time.sleep(seed % 3 / 1e4)
        return np.nan if policy == "retry" and seed % 9 == 0 else seeded_bowl(x, seed)

    options = {"budget": 300, "rng": 0, "on_failure": policy, **parts}
    serial = si.minimize(simulate, [0, 0], **options)
    for workers in 1, 5:
        with ThreadPoolExecutor(workers) as pool:
            found = si.minimize(simulate, [0, 0], executor=pool, synchronous=True, **options)
        assert fingerprint(found) == fingerprint(serial)


def test_local_processes_take_a_lambda():
    here = os.getpid()
    result = si.minimize(
        lambda x, rng: (x[0] - 1) ** 2 + 0.1 * rng.normal() + 100 * (os.getpid() == here),
        [0.0],
        budget=300,
        workers=2,
    )
    assert result.nfev == 300 and abs(result.x[0] - 1) < 0.2 and abs(result.fun) < 0.2


@both_methods
def test_a_straggler_idles_nobody_and_is_still_counted(parts):
    others_finished, calls = threading.Event(), []

    def simulate(x, seed):
        calls.append(seed)
        if len(calls) == 200:
            others_finished.set()
        assert seed != calls[0] or others_finished.wait(60)
        return seeded_bowl(x, seed)

    with ThreadPoolExecutor(4) as pool:
        result = si.minimize(simulate, [0, 0], budget=200, executor=pool, **parts)
    assert result.nfev == 200 and not codes(result) & {"late_results", "overdue"}


def test_a_hung_or_crashed_process_fails_alone(tmp_path):
    def simulate(x, rng):
        for name, trouble in ("hang", lambda: time.sleep(600)), ("crash", lambda: os._exit(1)):
            try:
                (tmp_path / name).touch(exist_ok=False)
            except FileExistsError:
                continue
            trouble()
        return x @ x + rng.normal()

    result = si.minimize(simulate, [1.0], budget=60, workers=2, timeout=2, on_failure="retry")
    assert (result.nfev, result.failures) == (60, 2)
    assert "1 exception, 1 timeout" in "".join(map(str, result.diagnostics))


def test_an_exception_in_a_worker_comes_through_and_leaves_no_trial_out():
    with ThreadPoolExecutor(3) as pool, pytest.raises(ZeroDivisionError) as caught:
        si.minimize(lambda x, seed: q(x) / 1 if seed % 50 else 1 / 0, [1.0], executor=pool, rng=0)
    assert caught.value.optimizer.pending == [] and caught.value.optimizer.nfev > 0


def test_threads_that_all_hang_end_the_run():
    release = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(RuntimeError, match="every worker is stuck"):
            si.minimize(
                lambda x: release.wait(60), [0], executor=pool, timeout=0.02, on_failure="skip"
            )
        release.set()


def test_a_dask_cluster_survives_a_killed_worker():
    def simulate(x, rng):
        time.sleep(0.005)
        return x @ x + 0.1 * rng.normal()

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(result):
            if result.nfev > 100 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        result = si.minimize(simulate, [1, 1], budget=400, executor=client, callback=kill_one)
    assert not victims and (result.nfev, result.failures) == (400, 0) and q(result.x) < 0.05
