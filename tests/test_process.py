"""A run leaves the process as it found it: its signal handlers and its BLAS threads."""

import faulthandler
import os
import signal
import threading
import time

import jax
import pytest
import threadpoolctl

import sdgrad
from sdgrad import _threads
from sdgrad._drivers import drive, folder, signals

posix = pytest.mark.skipif(os.name != "posix", reason="needs sigaction and fork")


@posix
def test_a_handler_that_c_code_installed_gets_its_signal_and_stays(tmp_path):
    def calls():
        return (tmp_path / "log").read_text().count("most recent call first")

    by_python = []
    before = signal.signal(signal.SIGTERM, lambda *_: by_python.append(1))
    with (tmp_path / "log").open("w") as log:
        faulthandler.register(signal.SIGTERM, log, all_threads=False)
        try:
            with signals.Held() as held:
                signal.raise_signal(signal.SIGTERM)
                assert held.pending == signal.SIGTERM and calls() == 0
            assert calls() == 1
            signal.raise_signal(signal.SIGTERM)
            assert calls() == 2 and not by_python
        finally:
            faulthandler.unregister(signal.SIGTERM)
            signal.signal(signal.SIGTERM, before)


@posix
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("delay", [0, 0.2])
def test_a_worker_forked_during_a_run_can_be_terminated(delay):
    with signals.Held() as held:
        if (child := os.fork()) == 0:
            time.sleep(5)
            os._exit(0)
        time.sleep(delay)
        os.kill(child, signal.SIGTERM)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGTERM
        signal.raise_signal(signal.SIGTERM)  # The parent still holds its own.
        pending, held.pending = held.pending, 0
    assert pending == signal.SIGTERM


@pytest.mark.usefixtures("quick_compile")
def test_ctrl_c_ends_assess_after_a_slice(monkeypatch):
    done, key = [], jax.random.key(0)

    def interrupt(rows, began):
        done.append(rows)
        signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(drive, "_paced", interrupt)
    problem = sdgrad.problems.sparse_glr(key, n=3, s=3)
    with pytest.raises(KeyboardInterrupt):
        sdgrad.assess(problem.oracle, problem.solution, key=key, budget=10**7)
    assert len(done) == 1 and done[0] < 10**5


def blas_threads():
    """Leaves out a BLAS built without threads, such as the one that CVXPY loads."""
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}


@pytest.mark.parametrize("first_leaves_first", [True, False])
def test_blas_gets_its_threads_back_after_fits_that_overlap(first_leaves_first):
    inside, leave = threading.Event(), threading.Event()

    def second():
        with _threads.serial():
            inside.set()
            leave.wait()

    with threadpoolctl.threadpool_limits(2, "blas"):
        thread = threading.Thread(target=second)
        with _threads.serial():
            thread.start()
            inside.wait()
            if not first_leaves_first:
                leave.set()
                thread.join()
            during = blas_threads()
        leave.set()
        thread.join()
        assert during == {1} and blas_threads() == {2}


@posix
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_worker_that_outlives_a_killed_run_does_not_keep_its_folder_locked(tmp_path):
    with folder.locked(tmp_path):  # This imports what the child needs.
        pass
    (started, start), (wait, finish) = os.pipe(), os.pipe()
    if (run := os.fork()) == 0:
        try:
            with folder.locked(tmp_path):
                if os.fork() == 0:
                    os.write(start, b".")
                    os.read(wait, 1)
                os._exit(0)
        finally:
            os.write(start, b"!")
            os._exit(1)
    try:
        os.waitpid(run, 0)
        assert os.read(started, 1) == b"."
        with folder.locked(tmp_path):
            pass
    finally:
        os.write(finish, b".")
        for descriptor in (started, start, wait, finish):
            os.close(descriptor)
