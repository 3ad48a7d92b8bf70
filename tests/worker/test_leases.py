"""The life of a record, on a real server. Leases last no time at all unless a test says otherwise."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from redis import Redis
from redis.exceptions import OutOfMemoryError

from mlenkf.processes.redis_server import embedded_server
from mlenkf_engine.result import BestSoFar
from mlenkf_worker.leases import MAX_LOST_ATTEMPTS, Leases
from mlenkf_worker.names import LONG, QUICK
from mlenkf_worker.record import Failure, NewerFormatError, Status, Success
from mlenkf_worker.store import JobStore, Submission
from tests.service.harness import wait_until


class Api:
    """The asynchronous store, one call at a time."""

    def __init__(self, url):
        self.url = url

    def submit(self, request="{}", keep_seconds=600, owner="me"):
        return self._call(lambda store: store.submit(owner, Submission(request.encode()), keep_seconds, 100))[0].id

    def read(self, job_id):
        return self._call(lambda store: store.read("me", job_id))

    def ready_workers(self):
        return self._call(lambda store: store.ready_workers())

    def _call(self, action):
        async def call():
            store = JobStore(self.url)
            try:
                return await action(store)
            finally:
                await store.close()

        return asyncio.run(call())


@pytest.fixture
def api(shared_redis_url, redis):
    return Api(shared_redis_url)


@pytest.fixture
def leases(redis):
    wait_until(lambda: redis.info("server")["uptime_in_seconds"] >= 1)
    return Leases(redis, QUICK, lease_seconds=0)


def test_a_job_goes_from_queued_to_succeeded(api, leases, redis):
    job_id = api.submit('{"β": 1}')
    assert api.read(job_id).status == Status.QUEUED
    assert redis.hget(f"mlenkf:job:{job_id}", "format") == b"7"

    claim = leases.claim()
    assert (claim.job_id, claim.request.decode()) == (job_id, '{"β": 1}')
    assert leases.renew(claim, 0.25)
    assert (api.read(job_id).status, api.read(job_id).progress) == (Status.RUNNING, 0.25)

    assert leases.finish(claim, Success(b"[1]"))
    record = api.read(job_id)
    assert (record.status, record.progress, record.result, record.error) == (
        Status.SUCCEEDED,
        1,
        b"[1]",
        None,
    )
    assert record.created_at <= record.started_at <= record.finished_at


@pytest.mark.parametrize("ends", [True, False])
def test_an_estimate_and_the_best_values_hold_only_while_a_job_runs(api, leases, ends):
    job_id, best = api.submit(), BestSoFar(parameters={"β": 2}, log_likelihood=-3)
    claim = leases.claim()
    for remaining, found in [(None, None), (12, None), (12, best)]:
        leases.renew(claim, 0.5, remaining_seconds=remaining, best=found)
        assert (api.read(job_id).remaining_seconds, api.read(job_id).best_so_far) == (remaining, found)
    leases.finish(claim, Success(b"[1]")) if ends else leases.release(claim, LONG)
    assert (api.read(job_id).remaining_seconds, api.read(job_id).best_so_far) == (None, None)


def test_a_job_ends_only_once(api, leases):
    job_id = api.submit()
    claim = leases.claim()
    assert leases.finish(claim, Failure("diverged", "β ran away"))
    assert not leases.finish(claim, Success(b"[1]"))
    leases.release(claim, QUICK)
    leases.sweep()
    record = api.read(job_id)
    assert (record.status, record.error, record.result) == ("failed", Failure("diverged", "β ran away"), None)


def test_each_job_is_claimed_by_one_worker(api, leases):
    job_ids = [api.submit() for _ in range(20)]
    with ThreadPoolExecutor(8) as pool:
        claims = pool.map(lambda _: leases.claim(), range(40))
    assert sorted(claim.job_id for claim in claims if claim) == sorted(job_ids)


def test_a_worker_claims_only_from_its_queue(api, leases, redis):
    job_id = api.submit()
    leases.release(leases.claim(), LONG)
    assert leases.claim() is None
    assert Leases(redis, LONG).claim().job_id == job_id


def test_a_worker_given_up_for_lost_cannot_write(api, leases):
    job_id = api.submit()
    lost = leases.claim()
    leases.sweep()
    assert api.read(job_id).status == Status.QUEUED
    current = leases.claim()

    assert not leases.renew(lost, 0.9)
    assert not leases.finish(lost, Success(b'"stale"'))
    leases.release(lost, QUICK)
    assert leases.finish(current, Success(b'"fresh"'))
    assert api.read(job_id).result == b'"fresh"'


def test_a_renewed_lease_outlives_the_sweep(api, leases, redis):
    job_id = api.submit()
    Leases(redis, QUICK, lease_seconds=600).renew(leases.claim(), 0.5)
    leases.sweep()
    assert api.read(job_id).status == Status.RUNNING


def test_a_job_that_keeps_killing_its_worker_fails(api, leases):
    job_id = api.submit()
    for _ in range(MAX_LOST_ATTEMPTS):
        assert leases.claim().job_id == job_id
        leases.sweep()
    assert leases.claim() is None
    assert api.read(job_id).error.code == "worker_lost"


def test_a_job_handed_back_keeps_its_place_and_its_attempts(api, leases):
    job_id = api.submit()
    first = leases.claim()
    api.submit()
    leases.release(first, QUICK)
    for _ in range(MAX_LOST_ATTEMPTS):
        leases.release(leases.claim(), QUICK)
    leases.claim()
    leases.sweep()
    assert leases.claim().job_id == job_id


def test_no_lease_expires_just_after_redis_starts(tmp_path):
    with embedded_server(tmp_path) as url, Redis.from_url(url) as redis:
        job_id = Api(url).submit()
        Leases(redis, QUICK, lease_seconds=0).claim()
        Leases(redis, QUICK, lease_seconds=600).sweep()
        assert Api(url).read(job_id).status == Status.RUNNING


def test_the_sweep_notices_waiting_work(api, leases):
    assert not leases.sweep()
    api.submit()
    assert leases.sweep()


def test_a_full_redis_refuses_new_jobs_and_finishes_old_ones(api, leases, redis):
    job_id = api.submit()
    redis.config_set("maxmemory", 1)
    try:
        with pytest.raises(OutOfMemoryError):
            api.submit()
        assert leases.finish(leases.claim(), Success(b"[1]"))
        assert api.read(job_id).result == b"[1]"
    finally:
        redis.config_set("maxmemory", 0)


def test_a_worker_is_ready_until_it_withdraws_or_falls_silent(api, leases, redis):
    Leases(redis, QUICK).report_ready()
    assert api.ready_workers() == 0
    Leases(redis, LONG).report_ready()
    assert api.ready_workers() == 1
    Leases(redis, LONG, lease_seconds=0.01).report_ready()
    wait_until(lambda: api.ready_workers() == 0)
    Leases(redis, LONG).report_ready()
    leases.withdraw()
    assert api.ready_workers() == 0


def test_only_a_finished_job_expires_and_it_leaves_nothing_behind(api, leases, redis):
    job_id = api.submit(keep_seconds=0.001)
    claim = leases.claim()
    assert redis.ttl(f"mlenkf:job:{job_id}") == -1
    leases.finish(claim, Success(b"[1]"))
    wait_until(lambda: api.read(job_id) is None)
    wait_until(lambda: not leases.sweep() and not redis.exists("mlenkf:expiries"))
    assert set(redis.keys()) <= {b"mlenkf:totals", b"mlenkf:last_sweep", b"mlenkf:resumed"}


def test_a_record_of_a_later_format_is_not_guessed_at(api, redis):
    job_id = api.submit()
    redis.hset(f"mlenkf:job:{job_id}", "format", 999)
    with pytest.raises(NewerFormatError, match="Upgrade"):
        api.read(job_id)
