"""What a summary and a plot call a result's readings, and which of its states they show."""

from mlenkf_engine import Result

_FEW_STATES, _LEADING_STATES = 6, 2


def signal_names(result: Result) -> list[str]:
    """A column's header, where it has one, says more than an expression."""
    headers = result.source.value_columns if result.source else []
    if len(headers) != len(result.readings.of):
        return result.readings.of
    return [text if header.isdigit() else header for header, text in zip(headers, result.readings.of, strict=True)]


def hidden_states(result: Result) -> list[int]:
    """Those that are not read as they are. Of many, only the first: the rest are as a rule the terms of a season."""
    read = set(result.readings.of)
    hidden = [i for i, name in enumerate(result.states) if name not in read]
    return hidden if len(hidden) <= _FEW_STATES else hidden[:_LEADING_STATES]
