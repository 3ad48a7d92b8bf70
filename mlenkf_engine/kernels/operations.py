"""The operations that graphs and tapes are made of, with their meaning in NumPy and their cost."""

import math
from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from mlenkf_engine.arrays import Integers


class Op(IntEnum):
    # Only on tapes. Storing a result costs more than computing it, so these do several operations in one pass.
    MULTIPLY_ADD = auto()  # a b + c
    MULTIPLY_SUBTRACT = auto()  # a b - c
    SUBTRACT_PRODUCT = auto()  # c - a b
    ADD_TWO_PRODUCTS = auto()  # a b + c d + e
    ADD_TRIPLE_PRODUCT = auto()  # a b c + d
    SUBTRACT_TRIPLE_PRODUCT = auto()  # d - a b c
    SCALE_DIFFERENCE_ADD = auto()  # (a - b) c + d
    SCALE_DIFFERENCE_SUBTRACT = auto()  # (a - b) c - d
    COPY = auto()
    NATIVE = auto()  # calls the machine code at the address e, which stands for a run of arithmetic

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    NEGATE = auto()
    POWER = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    NOT_EQUAL = auto()
    WHERE = auto()
    MIN = auto()
    MAX = auto()
    ABS = auto()
    FLOOR = auto()
    MOD = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    TANH = auto()
    ATAN = auto()
    ATAN2 = auto()
    LOG_GAMMA = auto()  # only in densities
    NONCENTRAL_GAMMA = auto()  # only in steps: the quantile at the normal score c of Gamma(b + Poisson(a))

    # Leaves.
    CONSTANT = auto()
    STATE = auto()
    DRAW = auto()  # a standard normal number
    TIME = auto()
    STEP_END = auto()
    STEP_SIZE = auto()
    INPUT = auto()


class Native(NamedTuple):
    """A tape's body with one instruction NATIVE for each run of arithmetic."""

    body: Integers
    owner: object  # of the machine code, which is freed with it


IN_NUMPY: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: np.divide,
    Op.NEGATE: np.negative,
    Op.POWER: np.power,
    Op.LESS: lambda a, b: np.less(a, b) * 1.0,
    Op.LESS_EQUAL: lambda a, b: np.less_equal(a, b) * 1.0,
    Op.EQUAL: lambda a, b: np.equal(a, b) * 1.0,
    Op.NOT_EQUAL: lambda a, b: np.not_equal(a, b) * 1.0,
    Op.WHERE: np.where,
    Op.MIN: np.minimum,
    Op.MAX: np.maximum,
    Op.ABS: np.abs,
    Op.FLOOR: np.floor,
    Op.MOD: np.mod,
    Op.SQRT: np.sqrt,
    Op.EXP: np.exp,
    Op.LOG: np.log,
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.TAN: np.tan,
    Op.TANH: np.tanh,
    Op.ATAN: np.arctan,
    Op.ATAN2: np.arctan2,
    Op.LOG_GAMMA: np.vectorize(lambda a: math.lgamma(a) if a > 0 else math.nan),
}

JUMPS = frozenset({Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.NOT_EQUAL, Op.WHERE, Op.FLOOR, Op.MOD})
# They are no arithmetic: each takes a series, or a call to the C library.
FUNCTIONS = frozenset(op for op in Op if Op.EXP <= op <= Op.NONCENTRAL_GAMMA) | {Op.POWER, Op.FLOOR, Op.MOD}
KINKS = frozenset({Op.MIN, Op.MAX, Op.ABS, Op.ATAN2})
NEAR_BOUND = 16.0  # NONCENTRAL_GAMMA is computed only where its mean a + b is below this, and may be 0 elsewhere

# Work is counted in units of about a nanosecond of one core; these are for one member.
CHEAP_WORK, COMPILED_WORK = 0.2, 0.06  # arithmetic on the tape, and as machine code
WORK = {
    Op.DIVIDE: 0.7,
    Op.SQRT: 0.9,
    Op.MOD: 10.0,
    Op.EXP: 0.8,
    Op.LOG: 1.2,
    Op.SIN: 0.8,
    Op.COS: 0.8,
    Op.TAN: 2.5,
    Op.TANH: 1.4,
    Op.POWER: 2.5,
    Op.ATAN: 2.0,
    Op.ATAN2: 2.0,
    Op.LOG_GAMMA: 4.0,
    Op.NONCENTRAL_GAMMA: 10.0,  # next to nothing far from a bound, and a few times this on it
}
