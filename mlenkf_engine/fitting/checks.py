"""What can be known about a fit before it runs."""

from mlenkf_engine.checking.system import System
from mlenkf_engine.errors import quoted, refusal, suggestion
from mlenkf_engine.job import Job

_MOST_PARAMETERS = 30


def check_fit(job: Job, system: System) -> None:
    if len(job.fit) > _MOST_PARAMETERS:
        raise refusal("fit", f"has more than {_MOST_PARAMETERS} parameters; fit fewer at a time")
    for name, (low, high) in job.fit.items():
        field = f"fit.{name}"
        if name not in system.parameters:
            known = f", or {suggestion(name, system.parameters)}" if system.parameters else ""
            raise refusal(
                field, f"{quoted(name)} is not a parameter; give it a starting value in model.parameters{known}"
            )
        if name not in system.names.used:
            raise refusal(field, "is used by no expression, so the readings say nothing of it; use it, or remove it")
        if not low < high:
            raise refusal(field, "must be [low, high] with low below high")
        if not low <= system.parameters[name] <= high:
            raise refusal(
                field, f"leaves out the starting value {system.parameters[name]:g}; widen it, or move the value"
            )


def nearby_values(job: Job, system: System) -> dict[str, float]:
    """Beside the starting values, where no term vanishes by chance."""
    values = {}
    for place, (name, (low, high)) in enumerate(job.fit.items(), 1):
        start = system.parameters[name]
        shift = 1e-7 * place * min(high / 2 - low / 2, abs(start) or 1)
        values[name] = start + shift if start + shift < high else start - shift
    return values
