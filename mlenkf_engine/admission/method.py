"""Which of a method's fields go together, and the design that they spell out, if they do."""

import math

from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.equations.schemes import ADAPTIVE, EXACT, SCHEMES
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Method, Rates
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.system import System

_TOLERANCES = ("tolerance", "relative_tolerance")
_OF_ENSEMBLES = (
    "step",
    "first_step",
    "members",
    "replicas",
    "allocation",
    "rates",
    "scheme",
    "sampling",
    "localization",
    "update",
)
_OF_GAINS = ("allocation", "update", "inflation", "localization")
_FEWEST_REPLICAS_TO_CHECK = 4
_MOST_LEVELS, _MOST_MEMBERS = 30, 10**12


def check_method(method: Method) -> None:
    given = {name for name, field in Method.model_fields.items() if getattr(method, name) != field.default}

    def forbid(names: tuple[str, ...], reason: str) -> None:
        for name in names:
            if name in given:
                raise refusal(f"method.{name}", f"{reason}; remove it")

    def require(names: tuple[str, ...], reason: str) -> None:
        for name in names:
            if name not in given:
                raise refusal(f"method.{name}", f"is required {reason}; add it")

    if method.tolerance is not None:
        forbid(("relative_tolerance",), "cannot stand beside tolerance")
    if method.name == "particle":
        forbid(_OF_GAINS, "has no meaning for particle, which weighs its members")
        forbid(("outlier_sigma",), "is not for particle, where observation_noise can give a student_t instead")
    else:
        forbid(("proposal",), "is only for particle")
    if method.name == "kalman":
        forbid(_OF_ENSEMBLES, "has no meaning for kalman, which is exact")
        if method.inflation == "adaptive":
            raise refusal("method.inflation", "cannot adapt under kalman; give a number, or fit the noise")
    elif method.allocation == "theorem":
        forbid(("members", "first_step", "relative_tolerance"), "has no place in the theorem's allocation")
        require(("tolerance", "step"), "for the theorem's allocation")
    else:
        forbid(("rates",), 'is only for "allocation": "theorem"')
        if method.members:
            forbid(_TOLERANCES, "cannot stand beside members, which fix the plan")
            require(("step",), "with members")
        else:
            forbid(("first_step",), "belongs to a plan with members")
            if (method.replicas or _FEWEST_REPLICAS_TO_CHECK) < _FEWEST_REPLICAS_TO_CHECK:
                reason = "for a run to check its own error; raise it, or give members"
                raise refusal("method.replicas", f"must be at least {_FEWEST_REPLICAS_TO_CHECK} {reason}")
    if method.scheme in (ADAPTIVE, EXACT):
        forbid(("first_step",), f"has no meaning for the scheme {method.scheme}")
    if method.scheme == EXACT:
        forbid(("allocation",), "sizes levels against a bias, which the scheme exact does not have")
    if method.update == "square_root" and len(method.members or []) != 1:
        remedy = "give step and one entry of members, or use perturbed"
        raise refusal("method.update", f"square_root has neither levels nor a tolerance; {remedy}")
    if method.name in ("enkf", "particle") and len(method.members or []) > 1:
        raise refusal("method.members", f"{method.name} has one level; give one entry, or use mlenkf")


def check_tolerances(method: Method, states: int) -> None:
    for name in _TOLERANCES:
        if isinstance(tolerances := getattr(method, name), list):
            expect_length(tolerances, states, "state", f"method.{name}")


def given_design(method: Method, scheme: str, system: System) -> Design | None:
    step, members = method.step, method.members
    if method.allocation == "theorem" and step and method.tolerance:
        weak, strong = SCHEMES[scheme].orders_for(system.equation)
        tolerance = min(method.tolerance) if isinstance(method.tolerance, list) else method.tolerance
        rates = method.rates or Rates(alpha=weak, beta=2 * strong, gamma=1)
        step, members = _by_the_theorem(tolerance, step, rates, one_level=method.name == "enkf")
    if not (step and members):
        return None
    axes = len(system.field.axes) if system.field else 0
    grid = method.grid if isinstance(method.grid, list) else [method.grid or 0] * axes
    expect_length(grid, axes, "axis", "method.grid")
    return Design(
        scheme,
        step,
        tuple(members),
        method.replicas or 1,
        matched=method.sampling == "auto",
        first_step=method.first_step,
        guided=method.proposal == "guided",
        grid=tuple(grid),
    )


def _by_the_theorem(tolerance: float, step: float, rates: Rates, one_level: bool) -> tuple[float, list[int]]:
    """The paper's formula with every constant 1, and N_l = 2^l / step. In logarithms, which cannot overflow."""
    alpha, beta, gamma = rates.alpha, rates.beta, rates.gamma
    top = max(math.ceil(math.log2(step) - math.log2(tolerance) / alpha - 1e-9), 0)
    resolutions = [level - math.log2(step) for level in range(min(top, _MOST_LEVELS) + 1)]
    common = (2 * alpha + 2 / 3 * max(gamma - beta, 0)) * resolutions[-1]
    if beta == gamma:
        common += 2 * math.log2(max(top, 1))
    sizes = [2 * alpha * resolutions[-1]] if one_level else [common - (beta + 2 * gamma) / 3 * n for n in resolutions]
    if top >= _MOST_LEVELS or max(sizes) > math.log2(_MOST_MEMBERS):
        raise refusal("method.tolerance", "is so small that the theorem asks for more than can be run; raise it")
    return step / 2**top if one_level else step, [max(math.ceil(2**size * (1 - 1e-12)), 2) for size in sizes]
