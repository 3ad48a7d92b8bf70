"""A bounded load on a service that this script starts on loopback, and what each job costs Redis."""

import asyncio
import json
import tempfile
import time

import numpy as np
import psutil
from redis import Redis

from benchmarks.problems import double_well, job_of_a_second
from tests.service.harness import ENDLESS_JOB, SMALL_JOB, serve, wait_until

WAIT = {"Prefer": "wait=100"}


def milliseconds(call, count):
    times = []
    for _ in range(count):
        started = time.perf_counter()
        call().raise_for_status()
        times.append(1000 * (time.perf_counter() - started))
    return f"median {np.median(times):.1f} ms, 99th percentile {np.percentile(times, 99):.1f} ms"


async def request(port, line, headers="", body=b""):
    """A bare client on a connection of its own, which leaves the processor to the service."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    head = f"{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}Content-Length: {len(body)}\r\n\r\n"
    writer.write(head.encode() + body)
    answer = await asyncio.wait_for(reader.read(), 120)
    writer.close()
    return json.loads(answer.partition(b"\r\n\r\n")[2])


async def submissions(port, rate, seconds):
    async def submit(number):
        await asyncio.sleep(number / rate)
        return (await request(port, "POST /jobs", body=json.dumps(SMALL_JOB).encode())).get("id")

    return await asyncio.gather(*map(submit, range(rate * seconds)))


async def waiting_clients(port, job_id, count):
    clients = asyncio.gather(*(request(port, f"GET /jobs/{job_id}", "Prefer: wait=100\r\n") for _ in range(count)))
    await asyncio.sleep(6)
    started = time.perf_counter()
    await request(port, f"POST /jobs/{job_id}/cancel")
    answered = sum(job.get("status") == "cancelled" for job in await clients)
    print(f"=> {answered} of {count} waiting clients answered, {time.perf_counter() - started:.2f} s after the end")


def redis_cost(redis, name, action, count):
    def totals():
        info = redis.info()
        seconds = info["used_cpu_sys"] + info["used_cpu_user"]
        traffic = info["total_net_input_bytes"] + info["total_net_output_bytes"]
        return np.array([info["total_reads_processed"], info["total_commands_processed"], traffic, 1000 * seconds])

    before = totals()
    for _ in range(count):
        action()
    calls, commands, traffic, cpu = (totals() - before) / count
    print(f"=> Redis, {name}: {calls:.0f} calls, {commands:.0f} commands, {traffic / 1000:.1f} kB, {cpu:.2f} ms of CPU")


def model_number(number):
    forcing = "u"
    for place in range(6):
        forcing = f"{['sin', 'cos', 'tanh', 'atan'][number // 4**place % 4]}({forcing})"
    method = {"step": 1, "members": [64]}
    return SMALL_JOB | {"model": SMALL_JOB["model"] | {"drift": [f"{forcing} - u"]}, "method": method}


def main(server, redis):
    port = server.http.base_url.port

    def post(job):
        return lambda: server.http.post("/jobs", json=job, headers=WAIT)

    print("=> 3 rows with a plan, POST to result:", milliseconds(post(SMALL_JOB), 300))
    print("=> 3 rows at the default accuracy:", milliseconds(post(SMALL_JOB | {"method": {}}), 200))
    print("=> 50 rows of the double well at the default accuracy:", milliseconds(post(double_well()), 50))
    redis_cost(redis, "a small job", post(SMALL_JOB), 300)
    redis_cost(redis, "a second of an idle worker", lambda: time.sleep(1), 3)
    large = post(job_of_a_second())
    redis_cost(redis, "a large job", lambda: print("=>", large().json()["result"]["plan"]["seconds"], "s"), 1)

    started = time.perf_counter()
    ids = asyncio.run(submissions(port, rate=200, seconds=10))
    accepted, rate = time.perf_counter() - started, len(ids) / (time.perf_counter() - started)
    wait_until(lambda: not server.http.get("/jobs?status=queued&limit=1").json()["jobs"])
    drained = time.perf_counter() - started
    done = sum(server.finished(job_id)["status"] == "succeeded" for job_id in ids if job_id)
    print(f"=> {len(ids)} submissions in {accepted:.1f} s ({rate:.0f} a second); {done} succeeded by {drained:.1f} s")

    endless = server.submit(ENDLESS_JOB | {"method": ENDLESS_JOB["method"] | {"replicas": 2}})
    server.wait_for(f"{endless} is running on the long")
    print("=> polling while both cores compute:", milliseconds(lambda: server.http.get(f"/jobs/{endless}"), 2000))
    asyncio.run(waiting_clients(port, endless, 500))

    endless = server.submit(ENDLESS_JOB)
    server.wait_for(f"{endless} is running on the long")
    started = time.perf_counter()
    server.http.post(f"/jobs/{endless}/cancel")
    server.wait_for(f"{endless} is no longer")
    print(f"=> a cancelled job has stopped computing after {time.perf_counter() - started:.2f} s")

    worker, sizes = psutil.Process(server.worker_pid("quick")), []
    for number in range(2001):
        post(model_number(number))()
        sizes += [round(worker.memory_info().rss / 1e6, 1)] if number % 500 == 0 else []
    print("=> worker memory in MB after each 500 different models:", sizes)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, serve(folder) as server:
        wait_until(lambda: server.http.get("/readyz").is_success)
        main(server, Redis(unix_socket_path=f"{folder}/valkey.sock"))
