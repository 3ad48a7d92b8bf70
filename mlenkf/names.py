"""What a summary and a plot call a result's readings, and which of its states they show."""

from mlenkf_engine import Result

_FEW_STATES, _LEADING_STATES = 6, 3
_LONGEST_EXPRESSION = 28  # characters, as a name
_LEAD = "_lead"  # a suggested job has each harmonic of a season as two states, such as yearly1 and yearly1_lead


def signal_names(result: Result) -> list[str]:
    """A column's header, where it has one, says more than an expression."""
    headers = result.source.value_columns if result.source else []
    if len(headers) != len(result.readings.of):
        return result.readings.of
    return [
        header if not header.isdigit() else text if len(text) <= _LONGEST_EXPRESSION else f"column {header}"
        for header, text in zip(headers, result.readings.of, strict=True)
    ]


def hidden_states(result: Result) -> list[int]:
    """Those that are neither read as they are nor the harmonics of a season. Of many, only the first."""
    states = set(result.states)
    paired = [name for name in states if name + _LEAD in states]
    harmonics = [name for name in paired if name[-1].isdigit()]  # a cycle has no number, and is worth seeing
    left_out = {*result.readings.of, *harmonics, *(name + _LEAD for name in paired)}
    hidden = [i for i, name in enumerate(result.states) if name not in left_out]
    return hidden if len(hidden) <= _FEW_STATES else hidden[:_LEADING_STATES]
