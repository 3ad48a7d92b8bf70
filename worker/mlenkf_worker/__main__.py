"""A worker process, as `mlenkf serve` and `mlenkf worker` start it.

The URL of Redis comes in the environment, since it may hold a password and arguments are public.
"""

import argparse
import gc
import logging
import os
import signal
import threading
import time

from threadpoolctl import threadpool_limits

from mlenkf_engine.warmup import is_compiled, warm_up
from mlenkf_worker.logs import configure_logging
from mlenkf_worker.names import LONG, QUEUES, QUICK
from mlenkf_worker.outages import connect
from mlenkf_worker.queue import WorkQueue
from mlenkf_worker.runner import TICK_SECONDS, Runner

_RETIRE_SECONDS = 3
_NICENESS = {QUICK: 5, LONG: 15}  # the API gets the processor first, and then small jobs

logger = logging.getLogger("mlenkf_worker")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m mlenkf_worker")
    parser.add_argument("--queue", choices=QUEUES, required=True)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    redis_url = os.environ["MLENKF_REDIS_URL"]
    configure_logging()

    if not is_compiled() and arguments.queue == LONG:
        logger.info("First start: compiling the kernels, which takes a minute or two. Jobs will wait.")
    warm_up()
    threadpool_limits(1, "blas")  # for good, or a job that ends would lift the limit of one that is paused
    gc.freeze()  # a full collection would otherwise walk all of numba, in the middle of some small job
    os.nice(_NICENESS[arguments.queue])

    queues = {name: WorkQueue(redis_url, name) for name in QUEUES}
    runner = Runner(connect(redis_url), queues, arguments.queue, arguments.threads)
    # Jobs run off the main thread, which stays free to renew leases and to answer signals.
    consumer = threading.Thread(target=queues[arguments.queue].consume, args=[runner.work], name="celery", daemon=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        consumer.start()
        logger.info("Worker ready on the %s queue", arguments.queue)
        while consumer.is_alive():
            runner.tick()
            time.sleep(TICK_SECONDS)
    except KeyboardInterrupt:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        signal.alarm(_RETIRE_SECONDS)  # ends the process if Redis hangs
        runner.retire()
        os._exit(0)  # a normal exit would wait for the engine's threads
    except Exception:
        logger.exception("The worker met a bug")
    os._exit(1)


if __name__ == "__main__":
    main()
