import threading

import pytest
import torch

from lightning_vrld.system import threads


@pytest.fixture(params=["torch's team", "a pool"])
def _two_threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    if request.param == "a pool":
        monkeypatch.setattr(threads, "_openmp", lambda: None)


@pytest.mark.usefixtures("_two_threads")
def test_jobs_run_at_once_and_a_fault_in_any_reaches_the_caller():
    both, done = threading.Barrier(2, timeout=20), []
    threads.in_threads([lambda: done.append(both.wait())] * 2)
    assert sorted(done) == [0, 1]
    with pytest.raises(ZeroDivisionError):
        threads.in_threads([lambda: 1 / both.wait()] * 2)
