import os
import signal
import threading

import psutil
import pytest

import bgrasp_pyg as bg
from bgrasp_pyg._internal import pool as sharing
from bgrasp_pyg._internal import workers
from bgrasp_pyg._internal.machine import limited_threads
from bgrasp_pyg.inference.nuts.pool import Pool
from bgrasp_pyg.results import checks
from tests.problems import TRUTH, diffusion, quiet_fit

needs_fork = pytest.mark.skipif(not workers.can_fork(), reason="this machine cannot fork safely")
KNOWN_HERE = []


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    """A long test run grows past the limit."""
    monkeypatch.setattr(workers, "_MOST_BYTES_TO_FORK", float("inf"))


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(sharing, "available_cores", lambda: 2)
    before = psutil.Process().children()
    with limited_threads(1):
        yield
    assert psutil.Process().children() == before


def kinds_of_process(**settings):
    """For each of two tasks, its process and whether that shares this one's memory."""

    def task(*_):
        from tests.test_workers import KNOWN_HERE

        return os.getpid(), bool(KNOWN_HERE)

    KNOWN_HERE.append(True)
    with Pool([task, task], 2, report=print, **{"threads": 1, **settings}) as pool:
        (own, _), (other, is_fork) = pool.run(0)
    assert own == os.getpid() != other and not psutil.pid_exists(other)
    return "fork" if is_fork else "fresh"


@needs_fork
def test_chains_on_the_cpu_get_a_fork():
    assert kinds_of_process() == "fork"


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"device": "cuda:0"}, {"threads": 2}])
def test_other_chains_get_a_fresh_process(settings):
    assert kinds_of_process(**settings) == "fresh"


@pytest.mark.slow
def test_a_fork_that_autograd_refuses_gives_way_to_the_same_draws(monkeypatch):
    def draws():
        method = bg.NUTS(warmup=20, draws=30, processes=2)
        return quiet_fit(diffusion(nodes=4), bg.Model(**TRUTH), method).draws["x"]

    expected = draws()
    monkeypatch.setattr(workers, "_try_autograd", lambda: 1 / 0)
    assert workers.forked_worker(print) is None
    assert (draws() == expected).all()


def test_a_large_process_does_not_fork(monkeypatch):
    monkeypatch.setattr(workers, "_MOST_BYTES_TO_FORK", 1e6)
    assert workers.forked_worker(print) is None


@pytest.mark.parametrize("daemon", [False, True])
def test_nothing_forks_while_another_thread_works(daemon):
    done = threading.Event()
    (thread := threading.Thread(target=done.wait, daemon=daemon)).start()
    try:
        assert workers.forked_worker(print) is None
    finally:
        done.set()
        thread.join()


@needs_fork
def test_a_fork_has_neither_the_parents_output_nor_its_handlers(capfd):
    def serve(*_):
        print("from the fork")
        os.kill(os.getpid(), signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, lambda *_: None)
    try:
        worker = workers.forked_worker(serve)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert worker.cause_of_death().startswith(f"signal {signal.SIGUSR1:d}")
    worker.log.seek(0)
    assert worker.log.read() == b"from the fork\n" and capfd.readouterr() == ("", "")
    worker.stop()


@needs_fork
def test_a_shared_loop_keeps_its_order(two_cores):
    items, pids = zip(*sharing.map_on_two_cores(lambda n: (n, os.getpid()), range(7)), strict=True)
    assert items == tuple(range(7)) and len(set(pids)) == 2


def test_a_shared_loop_survives_its_fork_and_shows_an_error(two_cores):
    own = os.getpid()
    found = sharing.map_on_two_cores(lambda n: n if os.getpid() == own else os._exit(1), range(7))
    assert found == list(range(7))
    with pytest.raises(ZeroDivisionError):
        sharing.map_on_two_cores(lambda n: 1 / (n - 6), range(7))


def test_the_checks_are_the_same_on_one_core_and_on_two(two_cores, monkeypatch):
    posterior = quiet_fit(diffusion(), bg.Model(), "laplace")
    alone = checks.run_checks(posterior, 20, 0)
    monkeypatch.setattr(checks, "_FORK_FROM", 0)
    shared = checks.run_checks(posterior, 20, 0)
    assert shared[0].equals(alone[0]) and shared[1] == alone[1]
