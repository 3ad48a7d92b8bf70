from concurrent.futures import ThreadPoolExecutor
from threading import Event

from threadpoolctl import threadpool_info, threadpool_limits

from mlenkf_engine import run
from mlenkf_engine.filters import thread_pool
from tests.jobs import random_walk


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_runs_that_overlap_hold_blas_to_one_thread_and_leave_it_as_it_was(monkeypatch):
    monkeypatch.setattr(thread_pool, "_REPORT_EVERY", 0)  # so that a short run reports too
    first_began, second_began, first_ended, seen_by_the_second = Event(), Event(), Event(), set()

    def in_the_first(share):
        first_began.set()
        assert second_began.wait(60)

    def in_the_second(share):
        second_began.set()
        assert first_ended.wait(60)
        seen_by_the_second.update(blas_threads())

    run(random_walk())  # which loads every BLAS
    with ThreadPoolExecutor(1) as setter:  # a thread that has ended keeps no hold on the setting
        limits = setter.submit(threadpool_limits, 3, "blas").result()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(run, random_walk(), progress=in_the_first)
        assert first_began.wait(60)
        second = pool.submit(run, random_walk(), progress=in_the_second)
        first.result()
        first_ended.set()
        second.result()
    afterwards = blas_threads()
    with limits:  # it restores what was before
        assert (seen_by_the_second, afterwards) == ({1}, {3})
