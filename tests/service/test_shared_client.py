"""One `Client`, with its results and errors, among processes, threads and copies."""

import copy
import multiprocessing
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import pytest

import mlenkf
from mlenkf import errors
from tests.jobs import random_walk
from tests.service.harness import run


def job_reading(value):
    return random_walk(observations={"times": [1], "values": [value]}, method={"name": "kalman"})


def sockets_to(server):
    port = server.http.base_url.port
    return {each.laddr.port for each in psutil.Process().net_connections() if each.raddr and each.raddr.port == port}


@pytest.fixture
def client(server):
    """It has an open connection, which a fork inherits."""
    with mlenkf.Client(server.url) as client:
        client.run(job_reading(0))
        yield client


def test_forked_children_get_their_own_results_and_leave_the_parents_connection_open(server, client):
    context = multiprocessing.get_context("fork")

    def work(values):
        with client:
            for value in values:
                assert client.run(job_reading(value), timeout=60).readings.values[0, 0] == value

    before = sockets_to(server)
    children = [context.Process(target=work, args=[range(first, 72, 4)]) for first in range(4)]
    for child in children:
        child.start()
    while any(child.is_alive() for child in children):
        assert client.run(job_reading(-1)).readings.values[0, 0] == -1
    assert [child.exitcode for child in children] == [0] * 4
    assert client.run(job_reading(-2)).readings.values[0, 0] == -2
    assert sockets_to(server) <= before


@pytest.mark.parametrize(
    "pool", [partial(multiprocessing.get_context("spawn").Pool, 1), partial(ThreadPoolExecutor, 8)]
)
def test_a_pool_shares_a_client_and_hands_back_results_and_errors(client, pool):
    with pool() as workers:
        results = list(workers.map(client.run, map(job_reading, range(16))))
        with pytest.raises(errors.JobNotFoundError) as missing:
            list(workers.map(client.wait, ["0" * 32]))
    assert [result.readings.values[0, 0] for result in results] == list(range(16))
    assert client.wait(results[3].id).to_json() == results[3].to_json()
    assert missing.value.job_id == "0" * 32


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
class TestCopies:
    def test_a_client_and_its_copy_close_apart(self, client, copied):
        with copied(client) as other:
            job_id = other.submit(job_reading(5) | {"keep_state": True})
        parent = copied(client.wait(job_id))
        assert client.run({"observations": {"times": [2], "values": [5]}}, continue_from=parent).times.tolist() == [2]
        with pytest.raises(mlenkf.ServiceError, match="closed"):
            copied(other).wait(job_id)

    def test_a_suggested_job_keeps_its_notes(self, client, copied):
        job = client.suggest([3, 5, 4, 8, 6, 9, 12, 9, 10, 7])
        assert (copied(job), copied(job).notes) == (job, job.notes)

    def test_an_error_keeps_its_kind_its_message_and_its_parts(self, copied):
        with pytest.raises(mlenkf.JobError) as refused:
            mlenkf.run(random_walk(model={"drift": ["-y"]}))
        with pytest.raises(mlenkf.FilterError) as failed:
            mlenkf.run(random_walk(model={"drift": ["1000 * x"]}))
        of_the_service = [kind("what happened", "an id") for kind in mlenkf.ServiceError.__subclasses__()]
        for error in (refused.value, failed.value, *of_the_service):
            other = copied(error)
            assert (type(other), str(other), vars(other)) == (type(error), str(error), vars(error))


def test_a_run_leaves_the_start_method_to_the_program_and_no_thread_behind(server):
    program = f"""if True:
        import multiprocessing, threading, mlenkf
        mlenkf.Client({server.url!r}).run({job_reading(1)!r})
        multiprocessing.set_start_method("spawn")
        assert threading.active_count() == 1
    """
    ended = run(sys.executable, "-c", program)
    assert ended.returncode == 0, ended.stderr
