"""A result as one CSV table: a row for each time, forecasts last."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any

Columns = Iterator[tuple[str, list[Any]]]


def result_csv(result: dict[str, Any]) -> str:
    """`result` is the result's JSON, parsed."""
    columns = result_columns(result)
    if "series" in columns:
        columns["series"] = list(map(_as_text, columns["series"]))
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()


def result_columns(result: dict[str, Any]) -> dict[str, list[Any]]:
    """With None where a column has no meaning for a row."""
    parts = [_filtered(result)]
    kinds = ["filtered"] * len(result["times"])
    if forecast := result.get("forecast"):
        observed = _by_place(forecast["observed"], {"mean": "reading_mean", "variance": "reading_variance"})
        parts.append(dict([*_described(forecast, result["states"]), *observed]))
        kinds += ["forecast"] * len(forecast["times"])
    names = dict.fromkeys(name for part in parts for name in part)
    columns = {name: [cell for part in parts for cell in part.get(name, [None] * len(part["time"]))] for name in names}
    # The signal comes last, so that the columns of earlier releases keep their places.
    for prefix, own in [("", [result, forecast]), ("smoothed_", [result.get("smoothed")])]:
        signals = [part["signal"] for part in own if part and part.get("signal")]
        whole = {field: [row for signal in signals for row in signal[field]] for field in ("mean", "variance")}
        columns |= {"kind": kinds, **dict(_by_place(whole, {field: f"{prefix}signal_{field}" for field in whole}))}
    return {name: column + [None] * (len(kinds) - len(column)) for name, column in columns.items()}


def _filtered(result: dict[str, Any]) -> dict[str, list[Any]]:
    states = result["states"]
    innovations = {"value": "innovation", "variance": "innovation_variance", "rejected": "rejected"}
    return dict(
        [
            *_described(result, states),
            *_moments(result["predicted"], states, "predicted_"),
            *_moments(result.get("smoothed") or {}, states, "smoothed_"),
            *_by_place(result["readings"], {"values": "reading", "censoring": "censoring"}),
            *_by_place(result["innovations"], innovations),
            *([("effective_members", effective)] if (effective := result.get("effective_members")) else []),
        ]
    )


def _described(part: dict[str, Any], states: list[str]) -> Columns:
    yield "time", part["times"]
    if part.get("series"):
        yield "series", part["series"]
    yield from _moments(part, states, "")
    if quantiles := part["quantiles"]:
        for field, prefix in [("values", "quantile"), ("standard_errors", "error_of_quantile")]:
            for k, probability in enumerate(quantiles["probabilities"] if quantiles.get(field) else []):
                yield from (
                    (f"{prefix}_{probability}_{s}", [row[k][i] for row in quantiles[field]])
                    for i, s in enumerate(states)
                )
    taken: set[str] = set()
    for name, expectation in part["expectations"].items():
        # Only letters and digits, behind a prefix: whatever separator a spreadsheet assumes, no cell is a formula.
        name = re.sub(r"\W", "_", name)
        while name in taken:
            name += "_"
        taken.add(name)
        yield f"expectation_{name}", expectation["value"]
        if expectation["standard_error"]:
            yield f"error_of_expectation_{name}", expectation["standard_error"]


def _as_text(label: float | str) -> float | str:
    """With an apostrophe wherever a formula could begin, whatever separator a spreadsheet assumes."""
    if not isinstance(label, str) or re.fullmatch(r"-[0-9.]+", label):
        return label
    return re.sub(r"""(^|[,;|\t\r\n])(?=[\s"]*[-+=@])""", r"\1'", label)


def _moments(part: dict[str, Any], states: list[str], prefix: str) -> Columns:
    for field in ("mean", "variance", "standard_error"):
        if part.get(field):
            yield from ((f"{prefix}{field}_{state}", [row[i] for row in part[field]]) for i, state in enumerate(states))


def _by_place(part: dict[str, Any], names: dict[str, str]) -> Columns:
    for field, name in names.items():
        yield from ((f"{name}_{j}", list(column)) for j, column in enumerate(zip(*part.get(field) or [], strict=True)))
