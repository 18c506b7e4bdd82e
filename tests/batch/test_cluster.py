"""Campaigns on a Dask cluster, which listens on loopback only."""

import logging
import os
import socket
import subprocess
import sys

import pytest

import jaxcic
from jaxcic.batch import cluster as on_dask

pytestmark = pytest.mark.slow


def local_cluster(**options):
    return pytest.importorskip("distributed").LocalCluster(
        host="127.0.0.1",
        threads_per_worker=1,
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with (
        local_cluster(n_workers=2) as cluster,
        pytest.importorskip("distributed").Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_the_cluster_gives_the_local_table(folder, client, fitted, assert_same):
    (folder / "bad.fits").write_text("no pixels")
    paths = ["night", "bad.fits", "absent.fits"]
    local = jaxcic.campaign(paths)
    fitted.clear()
    for _ in range(2):
        assert_same(jaxcic.campaign(paths, "t.csv", scheduler=client.scheduler.address), local)
    assert not fitted


def test_the_cluster_gives_the_local_tiles(folder, client, assert_same):
    options = {"tiles": "2x1", "per": "frame", "read": {"frames": slice(2)}}
    local = jaxcic.campaign("cube.fits", **options)
    assert_same(jaxcic.campaign("cube.fits", scheduler=client, **options), local)


def test_a_worker_dies_midway(folder, client, assert_same, monkeypatch):
    monkeypatch.setattr(on_dask, "_FRAMES_A_TASK", 3)
    paths = ["night"]
    for number in range(5):
        paths.append(folder / f"cube{number}.fits")
        paths[-1].write_bytes((folder / "cube.fits").read_bytes())
    local = jaxcic.campaign(paths, per="frame")
    processes, killed, steps = client.run(os.getpid), [], []

    def kill_a_busy_worker(done, total):
        steps.append(done)
        if done and not killed:
            busy = [address for address, tasks in client.processing().items() if tasks]
            killed.append(busy[0])
            os.kill(processes[busy[0]], 9)

    assert_same(jaxcic.campaign(paths, per="frame", scheduler=client, progress=kill_a_busy_worker), local)
    assert killed[0] not in client.nthreads()
    assert steps == list(range(45))


def test_a_worker_of_another_version_is_refused(folder, client, monkeypatch):
    monkeypatch.setattr(on_dask, "__version__", "0.0.0")
    with pytest.raises(jaxcic.InputError, match="install the same"):
        jaxcic.campaign("night", scheduler=client)


BARE_CLUSTER = """
import sys
sys.modules["jaxcic"] = None
from distributed import LocalCluster
here = "127.0.0.1:0"
with LocalCluster(
    n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None,
    worker_dashboard_address=here, scheduler_kwargs={"dashboard_address": here}, silence_logs=50,
) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


def test_a_cluster_without_jaxcic_says_so(folder):
    """The message is the worker's, so the scheduler has passed the task on without needing jaxcic."""
    pytest.importorskip("distributed")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", BARE_CLUSTER], **pipes) as bare:
        address = bare.stdout.readline().strip()
        with pytest.raises(jaxcic.InputError, match=r"a Dask worker cannot run jaxcic .*install the same"):
            jaxcic.campaign("night", scheduler=address)


def test_an_unreachable_scheduler(folder, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(on_dask, "CONNECT_SECONDS", 0.3)
    # Bound but not listening, so the port is closed and nobody else can take it.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(jaxcic.InputError, match=f"{address}: no Dask scheduler"):
            jaxcic.campaign("night", scheduler=address)


def test_without_dask_the_extra_is_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(jaxcic.InputError, match=r"jaxcic\[dask\]"):
        jaxcic.campaign("night", scheduler="unused")


def test_a_lost_scheduler_leaves_a_run_to_resume(folder, monkeypatch):
    monkeypatch.setattr(on_dask, "_LEAST_TASKS_IN_FLIGHT", 1)
    monkeypatch.setattr(on_dask, "_FRAMES_A_TASK", 1)
    with local_cluster(n_workers=1, processes=False, protocol="tcp://") as cluster:

        def close_midway(done, total):
            if done == 2:
                cluster.sync(cluster.scheduler.close)

        with pytest.raises(jaxcic.InputError, match="scheduler was lost"):
            jaxcic.campaign("cube.fits", "t.csv", per="frame", scheduler=cluster, progress=close_midway)
        # Closing the cluster would otherwise call its dead scheduler for half a minute.
        with pytest.importorskip("dask.config").set({"distributed.comm.timeouts.connect": "0.2s"}):
            cluster.close()
    kept = (folder / "t.csv.journal").read_text().count("\n") - 1
    steps = []
    table = jaxcic.campaign("cube.fits", "t.csv", per="frame", progress=lambda done, _: steps.append(done))
    assert 2 <= kept == steps[0] < 8
    assert table["valid"].tolist() == [True] * 8
