"""Whose turn it is: among the jobs that a process holds, and in the queue."""

import threading
import time

import pytest

from mlenkf_engine import run
from mlenkf_worker.leases import Claim, Leases
from mlenkf_worker.names import LONG, QUICK
from mlenkf_worker.record import Status
from mlenkf_worker.turns import JOBS_OF_AN_OWNER, Attempt, Turns
from tests.jobs import plan, random_walk
from tests.worker.test_leases import api, leases  # noqa: F401


class Worker:
    """Turns of one second each, on a clock of its own."""

    def __init__(self):
        self.now = 0
        self.turns = Turns(lambda: self.now)

    def take(self, owner):
        self.turns.add(attempt := Attempt(Claim("", 1, owner, b"", None, {})))
        return attempt

    def work_for(self, seconds):
        for _ in range(seconds):
            assert sum(attempt.may_go_on.is_set() for attempt in self.turns.attempts) == 1
            self.now += 1
            self.turns.pass_on()


def test_time_is_shared_between_owners_and_then_between_their_jobs():
    worker = Worker()
    many, one = [worker.take("a") for _ in range(3)], worker.take("b")
    worker.work_for(60)
    assert ([attempt.served for attempt in many], one.served) == ([10, 10, 10], 30)


def test_progress_stays_below_one_until_the_outcome_is_stored():
    attempt = Worker().take("a")
    attempt.report(0.9999999)
    assert attempt.progress == 0.99


def test_the_time_estimate_leaves_out_a_slow_start_and_saved_batches():
    pace = Worker().take("a").pace
    ticks = [(0, 0), (0, 90), (0.5, 91), (0.51, 91.5), (0.6, 101), (0.9, 131)]
    assert [pace.remaining_seconds(*tick) for tick in ticks] == [None, None, None, None, 40, 10]


def test_a_new_job_goes_before_its_owners_others_until_it_proves_long():
    worker = Worker()
    old = [worker.take("a") for _ in range(3)]
    worker.work_for(30)
    new = worker.take("a")
    worker.work_for(3)
    assert new.served == 2
    worker.work_for(40)
    assert (new.served, sum(attempt.served for attempt in old)) == (12, 61)


def test_only_an_owner_with_its_fill_of_jobs_gives_one_up_and_it_is_the_youngest_once_it_has_had_its_try():
    worker = Worker()
    for owner in "b" + "a" * (JOBS_OF_AN_OWNER - 1):
        worker.take(owner)
    worker.work_for(200)
    assert (worker.turns.level_limits(), worker.turns.to_make_room_for("a")) == ({}, None)
    youngest, limits = worker.take("a"), []
    for seconds in (0, 10, 150):
        worker.work_for(seconds)
        limits.append(worker.turns.level_limits())
    assert limits == [{"a": 0}, {"a": 1}, {"a": 2}]
    assert (worker.turns.to_make_room_for("a"), worker.turns.to_make_room_for("b")) == (youngest, None)


def test_the_queue_serves_owners_in_turn(api, leases):  # noqa: F811
    many, few = [api.submit(owner="a") for _ in range(4)], [api.submit(owner="b") for _ in range(2)]
    assert [leases.claim().job_id for _ in range(6)] == [many[0], few[0], many[1], few[1], *many[2:]]


def test_a_job_that_proved_long_goes_behind_its_owners_new_ones_and_replaces_only_a_longer_one(api, leases, redis):  # noqa: F811
    proved, new, long = api.submit(), api.submit(), Leases(redis, LONG)
    leases.release(leases.claim(), LONG, level=2)
    leases.release(leases.claim(), LONG)
    assert long.claim(level_limits={"me": 0}) is None
    assert long.claim(level_limits={"me": 1}).job_id == new
    assert long.claim(level_limits={"me": 2}) is None
    assert long.claim(level_limits={"me": 3}).job_id == proved


def test_a_busy_worker_leaves_a_job_to_the_others_unless_there_are_none(api, leases, redis):  # noqa: F811
    api.submit(), api.submit()
    assert leases.claim(patience=600)
    redis.zadd("mlenkf:workers", {f"other:{pid}:{queue}": 1e15 for pid in (1, 2) for queue in (QUICK, LONG)})
    assert (leases.claim(patience=600), bool(leases.claim())) == (None, True)


def test_a_paused_job_is_not_blamed_for_the_death_of_its_worker(api, leases):  # noqa: F811
    job_id = api.submit()
    for _ in range(5):
        leases.renew(leases.claim(), 0, is_paused=True)
        leases.sweep()
    assert api.read(job_id).status == Status.QUEUED


def test_a_paused_run_stands_still_and_its_pause_is_not_charged_to_max_seconds():
    job = random_walk(observations={"times": None, "values": [0] * 400}, method=plan(0.02, [4000], max_seconds=100))
    threads_work, clock = [], {"pause": 0}

    def pause_once(_):
        if not threads_work:
            threading.Event().wait(0.3)  # for the row in hand
            threads_work.append(time.process_time())
            threading.Event().wait(0.5)
            threads_work.append(time.process_time())
            clock["pause"] = 1000

    with pytest.MonkeyPatch.context() as patch:
        real = time.monotonic
        patch.setattr(time, "monotonic", lambda: real() + clock["pause"])
        result = run(job, threads=2, progress=pause_once)
    assert threads_work[1] - threads_work[0] < 0.1
    assert result.plan.seconds < 100
