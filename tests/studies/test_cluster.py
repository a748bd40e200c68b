"""Real schedulers and worker processes, on loopback."""

import subprocess
import sys
from contextlib import ExitStack

import pytest

import hoerg_torch as ho
from hoerg_torch.studies import cluster, folder

distributed = pytest.importorskip("distributed")
OPTIONS = {"sizes": [2, 3], "samples": 400, "figures": False}


@pytest.fixture
def two_workers(tmp_path):
    """A scheduler, and two worker processes that start in a folder of their own."""
    with ExitStack() as stack:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
        address = stack.enter_context(distributed.LocalCluster(n_workers=0, **options)).scheduler_address
        flags = ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        (tmp_path / "elsewhere").mkdir()
        command, workers = [sys.executable, "-m", "distributed.cli.dask_worker", address, *flags], []
        for _ in range(2):
            workers.append(
                stack.enter_context(subprocess.Popen(command, cwd=tmp_path / "elsewhere", stderr=subprocess.DEVNULL))
            )
            stack.callback(workers[-1].kill)
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, workers


def test_a_worker_is_killed_and_the_rows_are_those_of_a_local_run(two_workers, tmp_path, monkeypatch):
    (client, workers), store, in_flight = two_workers, folder.Writer.store, []

    def store_and_kill(self, outcome):
        store(self, outcome)
        in_flight.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        if len(in_flight) == 10:
            workers[0].kill()

    with monkeypatch.context() as patch:
        patch.setattr(folder.Writer, "store", store_and_kill)
        study = ho.run_study(**OPTIONS, out=tmp_path / "study", chunk_size=20, scheduler=client.scheduler.address)
    local = ho.run_study(**OPTIONS)
    assert study.rows().equals(local.rows())
    assert study.summary == local.summary
    assert (len(in_flight), len(client.nthreads())) == (40, 1)
    assert max(in_flight) <= 2 * cluster.CHUNKS_IN_FLIGHT_PER_THREAD + 2
    assert not list((tmp_path / "elsewhere").iterdir())
    with_function = ho.run_study(2, 9, function=lambda P: P[:, 0, 0, 0], scheduler=client).rows()
    assert with_function["value"].to_pylist() == ho.random_stochastic(2, (9,), seed=0)[:, 0, 0, 0].tolist()
    assert client.status == "running"


def test_a_local_cluster():
    assert ho.run_study(**OPTIONS, chunk_size=150, workers=2).rows().equals(ho.run_study(**OPTIONS).rows())


def test_refusals(monkeypatch):
    for options, message in [
        ({"workers": 0}, "workers"),
        ({"workers": 1, "scheduler": "x"}, "not both"),
        ({"scheduler": 1}, "address"),
    ]:
        with pytest.raises(ValueError, match=message):
            ho.run_study(2, 5, **options)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match="cluster extra"):
        ho.run_study(2, 5, workers=2)
