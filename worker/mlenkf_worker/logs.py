"""One log format for every process, on standard error."""

import logging


def configure_logging() -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s [%(process)d] %(message)s")
    for package in ("mlenkf", "mlenkf_service", "mlenkf_worker"):
        logging.getLogger(package).setLevel(logging.INFO)
    # Celery prints a traceback for each lost connection, which the worker reports in one line.
    logging.getLogger("celery.worker.consumer").setLevel(logging.CRITICAL)
