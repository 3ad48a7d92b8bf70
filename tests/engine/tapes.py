"""Runs expressions through the compiled tape."""

import numpy as np

from mlenkf_engine.filters.ensemble.layout import machine_for
from mlenkf_engine.kernels.ensemble import evaluate
from mlenkf_engine.symbolic.graph import state
from mlenkf_engine.symbolic.parser import parse
from mlenkf_engine.symbolic.tape import Rows, compile_tape

NAMES = {"x": state(0), "y": state(1), "z": state(2)}


def tape_of(*texts):
    return compile_tape({row: parse(text, NAMES, "field") for row, text in enumerate(texts)}, Rows(0, 3, 0, 0))


def on_tape(texts, x, y=0.0, z=0.0, time=0.0):
    """The new x, y and z, of which the first len(texts) are assigned."""
    members = np.ones((1, 3, -(-len(x) // 16) * 16))
    members[0, :, : len(x)] = np.broadcast_arrays(x, y, z)
    evaluate(members, machine_for(tape_of(*texts), 3), time, np.zeros(0))
    return members[0, :, : len(x)]
