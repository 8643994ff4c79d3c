"""`Noisy` functions with several minima, beside 64 starts of Adam and CMA-ES, with equal samples.

    python -m benchmarks.peers.noisy [FAMILY...]

Each peer gets the best of several settings for each family. The figure is the true mean's excess over its
minimum, over 200 runs, and 6 for CMA-ES. The search was adjusted on the first four families only.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import cma
import jax
import jax.numpy as jnp
import numpy as np
import optax

import pscd_jax as pscd
from benchmarks.common import pages

BUDGET, RUNS, STARTS, COVERAGE_RUNS = 40_000, 6, 64, 200
LEARNING_RATES, POPULATIONS = (0.003, 0.02, 0.1), (50, 200, 600)


class Family(NamedTuple):
    sample: Callable[..., Any]  # of x and a key
    mean: Callable[..., Any]
    lower: float
    upper: float
    size: int


def _with_slopes(mean: Callable[..., Any], sigma: float) -> Callable[..., Any]:
    """Noise in the value and in the gradient."""
    return lambda x, key: mean(x) + sigma * jax.random.normal(key, (x.size + 1,)) @ jnp.append(x, 1)


def _rastrigin(x: Any) -> Any:
    return jnp.sum((x - 0.7) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - 0.7)))


def _tang(x: Any) -> Any:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def _ackley(x: Any) -> Any:
    z = x - 1.3
    return -20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2) + 1e-3)) - jnp.exp(jnp.mean(jnp.cos(2 * np.pi * z)))


def _camel(x: Any) -> Any:
    u, v = x
    return (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + 4 * (v**2 - 1) * v**2 + 0.1 * u


def families() -> dict[str, Family]:
    rng = np.random.default_rng(0)
    t, centres, depths = rng.uniform(0, 4, 2000), rng.uniform(-2, 2, (10, 4)), rng.uniform(0.5, 1.5, 10)

    def wave(x: Any, t: Any) -> Any:
        return 2 * x[0] * jnp.exp(-x[1] * t) * jnp.cos(30 * x[2] * t + 6 * x[3])

    y = wave(np.array([0.6, 0.3, 0.45, 0.4]), t) + 0.5 * rng.normal(size=t.size)

    def batch(x: Any, key: Any) -> Any:
        rows = jax.random.randint(key, (8,), 0, t.size)
        return jnp.mean((wave(x, jnp.asarray(t)[rows]) - y[rows]) ** 2)

    def wells(x: Any, variance: float = 0.0) -> Any:
        width = 0.4 + variance
        return -depths @ ((0.4 / width) ** 2 * jnp.exp(-jnp.sum((x - centres) ** 2, axis=1) / (2 * width)))

    def ripples(x: Any, sigma: float = 0.0) -> Any:
        return jnp.sum((x - 0.5) ** 2 + sigma**2 - 3 * np.exp(-8 * sigma**2) * jnp.cos(4 * x))

    def scaled(x: Any, key: Any) -> Any:
        return (_ackley(x) + 23) * (1 + 0.3 * jax.random.normal(key)) + 0.5 * jnp.sin(
            3 * x
        ) @ jax.random.normal(jax.random.fold_in(key, 1), (6,))

    return {
        "Rastrigin 5": Family(_with_slopes(_rastrigin, 3.0), _rastrigin, -5, 5, 5),
        "Styblinski-Tang 10": Family(_with_slopes(_tang, 10.0), _tang, -5, 5, 10),
        "Wave on minibatches 4": Family(batch, lambda x: jnp.mean((wave(x, t) - y) ** 2), 0, 1, 4),
        "Wells, shaken 4": Family(
            lambda x, key: wells(x + 0.4 * jax.random.normal(key, (4,))), lambda x: wells(x, 0.16), -3, 3, 4
        ),
        "Camel 2": Family(_with_slopes(_camel, 1.0), _camel, -3, 3, 2),
        "Ripples, shaken 8": Family(
            lambda x, key: ripples(x + 0.3 * jax.random.normal(key, (8,))),
            lambda x: ripples(x, 0.3),
            -4,
            4,
            8,
        ),
        "Ackley, scaled 6": Family(scaled, lambda x: _ackley(x) + 23, -8, 8, 6),
    }


def adam(family: Family, rate: float, key: Any) -> Any:
    """Nine tenths of the samples go to the descents, and the rest to the choice among their ends."""
    steps, tests = 9 * BUDGET // 10 // STARTS, BUDGET // 10 // STARTS
    optimizer = optax.adam(optax.cosine_decay_schedule(rate * (family.upper - family.lower), steps))

    def step(carry: Any, key: Any) -> tuple[Any, None]:
        updates, state = optimizer.update(jax.grad(family.sample)(carry[0], key), carry[1])
        return (jnp.clip(carry[0] + updates, family.lower, family.upper), state), None

    def descend(key: Any) -> Any:
        x = jax.random.uniform(key, (family.size,), minval=family.lower, maxval=family.upper)
        return jax.lax.scan(
            step, (x, optimizer.init(x)), jax.random.split(jax.random.fold_in(key, 1), steps)
        )[0][0]

    ends, keys = (
        jax.vmap(descend)(jax.random.split(key, STARTS)),
        jax.random.split(jax.random.fold_in(key, 2), tests),
    )
    return ends[jnp.argmin(jax.vmap(lambda x: jax.vmap(family.sample, (None, 0))(x, keys).mean())(ends))]


def cma_es(family: Family, values: Callable[..., Any], population: int, seed: int) -> Any:
    """One run, with a sample for each member. Its answer is the mean of its distribution."""
    options = {"bounds": [family.lower, family.upper], "popsize": population, "seed": seed + 1, "verbose": -9}
    start = np.random.default_rng(seed).uniform(family.lower, family.upper, family.size)
    search = cma.CMAEvolutionStrategy(start, 0.3 * (family.upper - family.lower), options)
    for generation in range(BUDGET // population):
        points = search.ask()
        search.tell(points, np.asarray(values(np.array(points), seed, generation)).tolist())
        # Noise looks like stagnation, so only a collapse or an explosion ends the run.
        if not 1e-12 < search.sigma < 1e12 or search.stop().keys() & {"tolx", "tolconditioncov"}:
            break
    return search.result.xfavorite


def _values(family: Family, points: Any, seed: Any, generation: Any) -> Any:
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), generation), len(points))
    return jax.vmap(family.sample)(points, keys)


def measure(family: Family, with_cma: bool = True) -> list[str]:
    box, key = pscd.Box(family.lower, family.upper, shape=family.size), jax.random.key(0)
    least = pscd.minimize(family.mean, box, key=key, max_evals=30_000).fun
    true = jax.jit(jax.vmap(family.mean))
    ours = pscd.minimize_many(pscd.Noisy(family.sample), box, key=key, runs=COVERAGE_RUNS, max_evals=BUDGET)
    covered = np.abs(ours.fun - true(ours.x)) < 1.96 * ours.fun_stderr
    descend = jax.jit(jax.vmap(functools.partial(adam, family), (None, 0)))
    ends = [[ours.x], [descend(rate, jax.random.split(key, COVERAGE_RUNS)) for rate in LEARNING_RATES]]
    if with_cma:
        values = jax.jit(functools.partial(_values, family))
        ends.append(
            [np.array([cma_es(family, values, size, seed) for seed in range(RUNS)]) for size in POPULATIONS]
        )
    excesses = [
        min((np.asarray(true(each) - least) for each in settings), key=np.median) for settings in ends
    ]
    cells = [f"{np.median(excess):.2g}, {np.mean(excess):.2g}" for excess in excesses]
    return [*cells, pages.percent(np.mean(covered)), pages.percent(np.mean(ours.success))]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, family in families().items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            rows.append([name, *measure(family)])
            print(rows[-1], flush=True)
    if not sys.argv[1:]:
        headings = ["Function, variables", "Ours", "Adam", "CMA-ES", "Covered", "`success`"]
        pages.rewrite("benchmarks.md", "noisy", pages.table(headings, rows))
