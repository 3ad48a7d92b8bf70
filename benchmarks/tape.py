"""The tape beside kernels written by hand for one model, with the same draws. Nanoseconds a member and step."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np

from benchmarks.problems import double_well, exp_and_sin, noisy_lorenz63
from benchmarks.timing import best_time
from mlenkf_engine.admission.admit import prepare
from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.kernels.algebra import row_address
from mlenkf_engine.kernels.draws import draw
from mlenkf_engine.kernels.elementary import exp, sin
from mlenkf_engine.kernels.ensemble import STEP_DRAWS
from mlenkf_engine.kernels.jit import inline
from mlenkf_engine.kernels.normals import STREAM_SIZE, open_stream
from mlenkf_engine.kernels.simd import WIDTH, Lanes, load, store

MEMBERS, STEPS = 1024, 4000

Step: TypeAlias = Callable[[Floats, int, float], None]  # moves one vector of members: their rows, its column, the step


def scalar_step(drift: Callable[[Lanes], Lanes], sigma: float, scheme: str) -> Step:
    drift, is_euler = inline(drift), scheme == "euler"

    @inline
    def step(rows: Floats, i: int, h: float) -> None:
        x = load(row_address(rows, 0), i)
        shaken, k1 = x + sigma * h**0.5 * load(row_address(rows, 1), i), drift(x)
        if is_euler:
            store(row_address(rows, 0), i, shaken + h * k1)
        else:
            k2 = drift(x + h / 2 * k1)
            k3 = drift(shaken + h / 2 * k2)
            store(row_address(rows, 0), i, shaken + h / 6 * (k1 + 2.0 * (k2 + k3) + drift(shaken + h * k3)))

    return step


@inline
def lorenz63(x: Lanes, y: Lanes, z: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    return 10.0 * (y - x), x * (28.0 - z) - y, x * y - 8 / 3 * z


@inline
def lorenz63_step(rows: Floats, i: int, h: float) -> None:
    x, y, z = load(row_address(rows, 0), i), load(row_address(rows, 1), i), load(row_address(rows, 2), i)
    u, v = x + h**0.5 * load(row_address(rows, 3), i), y + h**0.5 * load(row_address(rows, 4), i)
    w, a = z + h**0.5 * load(row_address(rows, 5), i), lorenz63(x, y, z)
    b = lorenz63(x + h / 2 * a[0], y + h / 2 * a[1], z + h / 2 * a[2])
    c = lorenz63(u + h / 2 * b[0], v + h / 2 * b[1], w + h / 2 * b[2])
    d = lorenz63(u + h * c[0], v + h * c[1], w + h * c[2])
    store(row_address(rows, 0), i, u + h / 6 * (a[0] + 2.0 * (b[0] + c[0]) + d[0]))
    store(row_address(rows, 1), i, v + h / 6 * (a[1] + 2.0 * (b[1] + c[1]) + d[1]))
    store(row_address(rows, 2), i, w + h / 6 * (a[2] + 2.0 * (b[2] + c[2]) + d[2]))


def compare(name: str, job: dict[str, Any], step: Step, scheme: str, sampling: str) -> None:
    @numba.njit(error_model="numpy")
    def fused(rows: Floats, key: np.uint64, h: float, manner: int) -> None:
        stream, room = np.empty(STREAM_SIZE), np.empty((3, 8, 8))
        open_stream(stream, key, 0, 1)
        for _ in range(STEPS):
            draw(stream, rows, len(rows) // 2, len(rows), False, manner, room)
            for i in range(0, MEMBERS, WIDTH):
                step(rows, i, h)

    h = job["observations"]["times"][0] / STEPS
    problem = prepare(job | {"method": {"scheme": scheme, "sampling": sampling, "step": h, "members": [MEMBERS]}})
    taped, by_hand = (StateEnsemble(Program(problem), problem.design, range(1), np.zeros(1, bool)) for _ in range(2))
    taped.begin(), by_hand.begin()
    arguments = (
        by_hand.members[0, by_hand.rows.first_state :],
        by_hand.keys[0],
        h,
        by_hand.layout.segments[0, STEP_DRAWS],
    )
    taped.advance(0), fused(*arguments)
    np.testing.assert_allclose(taped.states, by_hand.states, atol=1e-6)
    turns = [(best_time(lambda: taped.advance(0))[1], best_time(lambda: fused(*arguments))[1]) for _ in range(8)]
    tape, hand = np.min(turns, axis=0) * 1e9 / (MEMBERS * STEPS)
    print(f"{name}, {scheme}, {sampling}: tape {tape:.2f}, fused {hand:.2f}: {tape / hand:.2f}x", flush=True)


if __name__ == "__main__":
    for scheme, sampling in [("euler", "plain"), ("rk4", "auto")]:
        compare("double well", double_well(), scalar_step(lambda x: x - x * x * x, 0.5, scheme), scheme, sampling)
    compare(
        "exp and sin", exp_and_sin(), scalar_step(lambda x: sin(2.0 * x) + exp(-x * x) - x, 0.6, "rk4"), "rk4", "auto"
    )
    compare("Lorenz-63", noisy_lorenz63(), lorenz63_step, "rk4", "auto")
