"""Hold the paper's bounds against a non-convex problem whose constants are known exactly.

Device k has f_k(theta) = sum_j 1 - cos(theta_j - c_kj), and sees its gradient in Gaussian noise.
"""

from functools import partial

import numpy as np

from airfl_core.seeds import generator
from fl import bounds, memory
from fl.uplink import Uplink

DEVICES, ENTRIES, ROUNDS, RUNS = 4, 32, 400, 3
RATE, GRADIENT_VARIANCE = 0.04, 1.0
SNR, THRESHOLDS = np.full(DEVICES, 10.0), np.array([0.1, 0.2, 0.5, 1.0])
CENTRES = generator(0, "centres").normal(2.0, 0.3, (DEVICES, ENTRIES))


def constants() -> bounds.Problem:
    """With z_j the mean of exp(i c_kj), the loss is sum_j 1 - |z_j| cos(theta_j - arg z_j)."""
    phasors = np.exp(1j * CENTRES)
    z = phasors.mean(axis=0)
    return bounds.Problem(
        smoothness=1.0,
        gradient_bound=np.sqrt(ENTRIES + GRADIENT_VARIANCE),
        gradient_variance=GRADIENT_VARIANCE,
        heterogeneity=np.sum(np.abs(phasors - z) ** 2, axis=1).max(),
        initial_gap=np.sum(np.abs(z) - z.real),
    )


def mean_square_gradient(rule: memory.Rule, seed: int) -> float:
    uplink = Uplink(snr=SNR, thresholds=THRESHOLDS, seed=seed, packing="real")
    rng = generator(seed, "gradients")
    theta, memories, total = np.zeros(ENTRIES), np.zeros((DEVICES, ENTRIES)), 0.0
    for round_number in range(1, ROUNDS + 1):
        gradients = np.sin(theta - CENTRES)
        total += np.sum(gradients.mean(axis=0) ** 2)
        noise = rng.normal(0, np.sqrt(GRADIENT_VARIANCE / ENTRIES), gradients.shape)
        differences = RATE * (gradients + noise)
        result = uplink.sum(round_number, range(DEVICES), (differences + memories) / RATE)
        theta -= RATE * result.estimate / DEVICES
        for k, burst in enumerate(result.bursts):
            deliver = partial(result.layout.through, burst.kept)
            memories[k] = rule(differences[k], memories[k], deliver)
    return total / ROUNDS


def main() -> None:
    problem = constants()
    training = bounds.Training(
        rate=RATE, local_steps=1, rounds=ROUNDS, snr=SNR, thresholds=THRESHOLDS
    )
    assert bounds.rate_is_small_enough(RATE, problem.smoothness, 1)
    print(*(f"{name:>14}" for name in ("scheme", "measured", "bound", *bounds.Bound._fields)))
    for scheme, rule, theorem in (
        ("ota", memory.no_memory, bounds.no_memory_bound),
        ("ota-smem", memory.short_memory, bounds.short_memory_bound),
        ("airfl-mem", memory.long_memory, bounds.long_memory_bound),
    ):
        measured = np.mean([mean_square_gradient(rule, seed) for seed in range(RUNS)])
        bound = theorem(problem, training)
        print(f"{scheme:>14}", *(f"{value:14.2f}" for value in (measured, bound.total, *bound)))


if __name__ == "__main__":
    main()
