"""Parses the parts of a job that differ when its states are fields, and refuses what fields cannot do."""

from collections.abc import Mapping, Sequence

import numpy as np

from mlenkf_engine.admission.matrices import checked_covariances, parse_matrix
from mlenkf_engine.admission.space import build_axes, build_ends
from mlenkf_engine.arrays import Flags
from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.fields.axis import Axis
from mlenkf_engine.fields.differences import Differences, Variable, at_centres, fields_in
from mlenkf_engine.fields.equation import FieldEquation, FieldPrior, evaluate_at
from mlenkf_engine.fields.readout import Probing, Readout
from mlenkf_engine.fields.schemes import FIELD_SCHEMES
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.job import Job, Prior
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.limits import Limits
from mlenkf_engine.problem.problem import Priors
from mlenkf_engine.problem.series import Series
from mlenkf_engine.schema.space import Space
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import ZERO, Expr, walk
from mlenkf_engine.symbolic.names import Names
from mlenkf_engine.symbolic.parser import Functions, parse

_MOST_JACOBIAN_TERMS = 100_000
_ROUNDING = 1e-9  # of an axis, by which a sensor on its end may lie beyond it


class FieldSyntax:
    """What a box adds to a model's expressions: the names of its axes, derivatives, `at` and `integral`."""

    def __init__(self, axes: list[Axis], names: Names, inputs: int) -> None:
        self.axes, self._names, self._jacobian_terms = axes, names, 0
        self._differences = Differences([axis.name for axis in axes], inputs)
        self._derivatives = {"diff": self._differences.diff, "laplacian": self._differences.laplacian}
        self._in_drift = names.with_functions(self._derivatives)

    @classmethod
    def of(cls, space: Space, fields: list[str], names: Names, inputs: int, limits: Limits) -> "FieldSyntax":
        """Adds the axes to `names`."""
        axes = build_axes(space, fields, limits)
        for number, axis in enumerate(axes):
            if axis.name in names:
                raise refusal(f"model.space.axes.{axis.name}", f"{quoted(axis.name)} is used twice; rename the axis")
            names.meanings[axis.name] = Variable.coordinate(number).leaf
        return cls(axes, names, inputs)

    def all_functions(self, probing: Probing | None = None) -> Functions:
        probing = probing or Probing(self.axes)
        return self._derivatives | {"at": probing.at, "integral": probing.integral}

    def drift(self, source: float | str, field: str) -> Expr:
        [drift] = at_centres([parse(source, self._in_drift, field, self._derivatives)])
        self._jacobian_terms += len(walk([drift])) * len(fields_in([drift]))
        if self._jacobian_terms > _MOST_JACOBIAN_TERMS:
            raise refusal(field, "makes the drift too long to differentiate in every value that it reads; shorten it")
        return drift

    def readout(self, sources: Mapping[str, object]) -> Readout:
        """`sources` are by their field in the job."""
        probing, parsed = Probing(self.axes), []
        names = self._names.with_functions(self.all_functions(probing))
        remedy = f"write at(u, {', '.join(['0.5'] * len(self.axes))}) for a place, or integral(u)"
        for field, source in sources.items():
            if not isinstance(source, str):
                raise refusal(field, f"must be an expression, as the states are fields; {remedy}")
            parsed.append(parse(source, names, field, names.functions))
            if parsed[-1].has_states:
                raise refusal(field, f"{quoted(source)} differs from place to place, and must be one number; {remedy}")
        return probing.readout(parsed)

    def equation(self, space: Space, fields: list[str], in_a_cell: Equation) -> FieldEquation:
        if in_a_cell.diffusion and not space.noise_length:
            remedy = "add the distance over which the noise is correlated"
            raise refusal("model.space.noise_length", f"is required, as the model has noise; {remedy}")
        ends = build_ends(space, self.axes, fields, self._names, fields_in(in_a_cell.drift))
        return FieldEquation(fields, self.axes, in_a_cell, ends, space.noise_length, self._differences.densities)


def check_for_space(job: Job, has_space: bool) -> None:
    """The fields of a job that go only with `model.space`, or not with it."""
    method, model, prior = job.method, job.model, job.prior
    only_with_space = "is only for a model with a space; remove it, or add model.space"
    without = [
        ("prior.correlation_length", prior and prior.correlation_length, only_with_space),
        ("method.grid", method.grid, only_with_space),
        ("method.scheme", method.scheme in FIELD_SCHEMES, f"{method.scheme} {only_with_space}"),
    ]
    beside = [
        (
            "model.observation_noise",
            model and model.observation_noise,
            "is not for fields; give observation_covariance",
        ),
        ("method.name", method.name == "kalman", "kalman cannot hold the covariance of a field; use mlenkf"),
        ("method.name", method.name == "particle", "particle is not for fields; name mlenkf, also if there are limits"),
        ("model.after_row", model and model.after_row, "is not for fields; put a pulse in the drift"),
        ("model.periods", model and model.periods, "is not for fields; remove it"),
        ("observations.series", job.observations.series, "is not for fields; send each series as a job of its own"),
        (
            "method.scheme",
            method.scheme not in ("auto", *FIELD_SCHEMES),
            f"{method.scheme} is not for fields; use auto",
        ),
        ("method.allocation", method.allocation == "theorem", "knows only levels in time; remove it"),
        ("method.grid", method.members and not method.grid, "is required with members; add the cells on each axis"),
        ("method.grid", method.grid and not method.members, "belongs to a plan with members; remove it, or add them"),
        ("model.transform", model and model.transform, "is not for fields; use model.bounds, or model the logarithm"),
        ("smooth", job.smooth, "needs the covariance between all cells, which a field never forms; remove it"),
    ]
    for field, is_at_fault, message in beside if has_space else without:
        if is_at_fault:
            raise refusal(field, message)


def build_field_prior(prior: Prior, field: FieldEquation, names: Names) -> tuple[FieldPrior, Priors]:
    """And its marginals at the result's points."""
    fields = range(len(field.names))
    matrices = {}
    for name in ("mean", "covariance"):
        entries = parse_matrix(getattr(prior, name), len(fields), "state", names, f"prior.{name}").entries
        if fields_in([*entries.values()]) or any(entry.uses(Op.TIME, Op.INPUT) for entry in entries.values()):
            raise refusal(f"prior.{name}", "may use only numbers, parameters and the axes")
        matrices[name] = [[entries.get((i, j), ZERO) for j in fields] for i in fields]
    is_known = all(entry.equals(0) for row in matrices["covariance"] for entry in row)
    if not (is_known or prior.correlation_length):
        raise refusal("prior.correlation_length", "is required; add the distance over which the prior is correlated")
    found = FieldPrior([matrices["mean"][i][i] for i in fields], matrices["covariance"], prior.correlation_length)

    def place(point: int) -> str:
        return " at " + ", ".join(f"{a.name} = {x:g}" for a, x in zip(field.axes, field.points[:, point], strict=True))

    mean = evaluate_at(found.mean, field.points)
    if not np.isfinite(mean).all():
        raise refusal("prior.mean", f"is not finite{place(np.argwhere(~np.isfinite(mean))[0, 1])}; check it there")
    for i, (low, high) in field.in_a_cell.bounds.items():
        if (outside := ~np.isclose(np.clip(mean[i], low, high), mean[i], rtol=0, atol=1e-12 * np.ptp(mean[i]))).any():
            bounds = f"the bounds of {quoted(field.names[i])}{place(int(outside.argmax()))}"
            raise refusal("prior.mean", f"lies outside {bounds}; move it inside")
    variances = diagonal(checked_covariances(found.covariances_at(field.points), "prior.covariance", place))
    at_points = Priors(mean.reshape(1, -1), np.sqrt(variances.T).reshape(1, -1, 1))
    return found._replace(length=None if is_known else found.length), at_points


def expect_inside(readout: Readout, fields: Sequence[str], axes: list[Axis], series: Series, is_needed: Flags) -> None:
    """Refuses a position outside the box on a row where that expression (N, k) is needed."""
    for k, field in enumerate(fields):
        for probe in readout.probes_of(k):
            places = evaluate(probe.position or [], series.times, series.inputs)
            for axis, along in zip(axes, places, strict=False):
                slack = np.inf if axis.is_periodic else _ROUNDING * axis.length
                along = np.broadcast_to(along, len(series))
                is_inside = (axis.low - slack < along) & (along < axis.high + slack)
                if (outside := ~is_inside & is_needed[:, k]).any():
                    row = int(outside.argmax())
                    when = f" at {series.describe(row)}" if readout.moves else ""
                    where = f"{axis.name} = {along[row]:g}{when}, outside [{axis.low:g}, {axis.high:g}]"
                    raise refusal(field, f"reads {where}; move it inside, or widen model.space.axes")
