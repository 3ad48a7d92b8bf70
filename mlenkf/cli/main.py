"""The `mlenkf` command."""

import argparse
import logging
import os
import re
import signal
import sys
from collections.abc import Collection
from importlib.metadata import version
from typing import Any, NoReturn

from pydantic import ValidationError

from mlenkf.cli import health, run, serve, work
from mlenkf.cli.settings import ENV_PREFIX, Settings
from mlenkf.errors import CommandError
from mlenkf_engine.errors import printable
from mlenkf_worker.logs import configure_logging

_COMMANDS = {"serve": serve, "worker": work, "run": run, "health": health}
# For a Service named mlenkf or mlenkf-something. It also sets MLENKF_PORT, to an address such as tcp://10.0.0.1:80.
_SET_BY_KUBERNETES = re.compile(r"MLENKF_(\w+_)?(SERVICE_(HOST|PORT\w*)|PORT(_\d+_\w+)?)")

logger = logging.getLogger(__name__)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = re.sub("://.*@", "://...@", message)  # it quotes the arguments, and a URL may hold a password
        self.exit(2, f"mlenkf: {message} (see {self.prog} --help)\n")


def main() -> None:
    options = vars(_parser().parse_args())
    command = _COMMANDS[options.pop("command")]
    configure_logging()
    for stop in (signal.SIGINT, signal.SIGTERM):  # a shell starts background jobs with SIGINT ignored
        signal.signal(stop, signal.default_int_handler)
    try:
        given = {name: options.pop(name) for name in command.SETTINGS if name in options}
        command.main(_settings(given, [*command.SETTINGS, *getattr(command, "SECRETS", ())]), **options)
    except CommandError as error:
        sys.exit(f"mlenkf: {printable(str(error))}")
    except KeyboardInterrupt:
        pass  # Ctrl-C and SIGTERM are the normal ways to stop


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mlenkf", description="Filter time series with the multilevel ensemble Kalman filter.")
    parser.add_argument("--version", action="version", version=version("mlenkf"))
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        subparser = subparsers.add_parser(name, help=command.__doc__, description=command.__doc__)
        if hasattr(command, "add_arguments"):
            command.add_arguments(subparser)
        for setting in command.SETTINGS:
            field = Settings.model_fields[setting]
            default = "" if field.default in (None, (), False) else f", default {field.default}"
            subparser.add_argument(
                _option(setting),
                action="store_true" if field.annotation is bool else "store",
                default=argparse.SUPPRESS,
                help=f"{field.description} ({_variable(setting)}{default})",
            )
    return parser


def _settings(given: dict[str, str], used: Collection[str]) -> Settings:
    """Only the variables that this command uses are read, so that a fault in another cannot stop it."""
    known = {_variable(setting) for setting in Settings.model_fields}
    for variable in sorted(os.environ.keys() - known):
        if variable.startswith(ENV_PREFIX) and not _SET_BY_KUBERNETES.fullmatch(variable):
            logger.warning("%r is not a setting and has no effect; see --help", variable)
    unread = Settings.model_fields.keys() - used
    if re.match("(tcp|udp|sctp)://", os.environ.get(_variable("port"), "")):
        unread.add("port")
    values: dict[str, Any] = {name: Settings.model_fields[name].default for name in unread} | given
    try:
        return Settings(**values)
    except ValidationError as error:
        fault = error.errors()[0]
        setting = str(fault["loc"][0])
        source = _option(setting) if setting in given else _variable(setting)
        raise CommandError(f"{source}: {fault['msg'].removeprefix('Value error, ')}") from None


def _option(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def _variable(setting: str) -> str:
    return ENV_PREFIX + setting.upper()
