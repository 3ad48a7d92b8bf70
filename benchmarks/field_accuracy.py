"""Is a field's tolerance met, and are its error bars true? Against the exact filter in eigenmodes.

Without an argument, each kind of boundary runs over 20 seeds. With a number, so many random linear fields run once.
"""

import sys

import numpy as np

from benchmarks.eigenmodes import KINDS, Exchange, LinearField
from benchmarks.problems import rms
from mlenkf_engine import run

CASES = {
    **{kind: LinearField((kind,)) for kind in KINDS},
    "periodic, with advection": LinearField(("periodic",), speed=0.5, diffusivity=0.002),
    "value-slope, stiff": LinearField(("value-slope",), diffusivity=1),
    "a mild and a strong exchange": LinearField((Exchange(2, 1e4),), diffusivity=0.1),
    "periodic x value-slope": LinearField(("periodic", "value-slope"), speed=0.2, noise_length=0.15, points=17),
    "value-value x slope-slope": LinearField(("value-value", "slope-slope"), noise_length=0.15, points=17),
}


def shares_of_the_limits(case, result):
    """The true error of the means over their tolerance, and that of the worst deviation over its 5%."""
    mean, variance, _ = case.exact()
    deviation = np.sqrt(np.maximum(variance, variance.mean(axis=1, keepdims=True) / 4))
    off = np.abs(result.variance - variance) / (0.0975 * deviation**2)
    return rms(result.mean - mean) / result.accuracy.tolerance[0], off.max()


def over_seeds():
    print(
        "| boundaries | error / tolerance | worst seed | estimate | worst deviation | standard error / spread | time |"
    )
    for name, case in CASES.items():
        assert rms(case.exact()[0] - case.exact(151 if len(case.kinds) == 1 else 29)[0]) < 1e-3 * rms(
            case.exact()[1] ** 0.5
        )
        results = [run(case.job() | {"method": {"seed": seed}}) for seed in range(20)]
        assert all(result.accuracy.met for result in results)
        errors, deviations = np.transpose([shares_of_the_limits(case, result) for result in results])
        estimate = rms([result.accuracy.estimated_error / result.accuracy.tolerance for result in results])
        spread = rms(np.std([result.mean for result in results], axis=0, ddof=1))
        bars, seconds = rms([r.standard_error for r in results]) / spread, np.median([r.plan.seconds for r in results])
        figures = " | ".join(f"{each:.2f}" for each in (rms(errors), errors.max(), estimate, deviations.max(), bars))
        print(f"| {name} | {figures} | {seconds:.2g} s |", flush=True)


def random_case(seed):
    generator = np.random.default_rng(seed)

    def between(low, high):
        return float(f"{np.exp(generator.uniform(np.log(low), np.log(high))):.3g}")

    kind, interval = str(generator.choice([*KINDS, "periodic"])), between(0.05, 2)
    return LinearField(
        (kind,),
        diffusivity=between(1e-3, 1),
        speed=between(0.05, 3) if kind == "periodic" and generator.random() < 0.7 else 0,
        decay=between(0.01, 5),
        sigma=between(0.05, 2) if generator.random() < 0.85 else 0,
        noise_length=between(0.03, 0.6),
        prior_variance=between(0.01, 4),
        prior_length=between(0.03, 0.6),
        reading_variance=between(0.003, 1),
        points=int(generator.integers(5, 80)),
        times=tuple(np.cumsum(interval * generator.uniform(0.3, 1, generator.integers(1, 12))).round(4)),
        sensors=tuple(map(tuple, generator.uniform(0, 1, (generator.integers(1, 10), 2)).round(3))),
        seed=seed,
    )


def at_random(count):
    claims = []
    for seed in range(count):
        case, method = random_case(seed), {"relative_tolerance": (0.02, 0.05, 0.1)[seed % 3], "seed": seed}
        result = run(case.job() | {"method": method | {"name": "mlenkf" if seed % 4 else "enkf", "max_seconds": 10}})
        claims += [shares_of_the_limits(case, result)] * result.accuracy.met
    print(
        f"{len(claims)} of {count} report met. Their means err by {rms(np.array(claims)[:, 0]):.2f} of the tolerance."
    )
    print(
        "The worst means err by {:.2f} of their limit, and the worst deviation by {:.2f}.".format(
            *np.max(claims, axis=0)
        )
    )


if __name__ == "__main__":
    at_random(int(sys.argv[1])) if sys.argv[1:] else over_seeds()
