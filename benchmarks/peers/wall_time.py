"""Wall time to the optimum on the papers' 16 problems, once compiled, beside SciPy and two JAX peers.

    python -m benchmarks.peers.wall_time [--no-jax-peers]

dual_annealing gets the same compiled function and gradient. The JAX peers run a whole batch in one compiled
program. Every time is for one solved run, and is a mean over seeds. Set OPENBLAS_NUM_THREADS=1: more
threads can slow SciPy fourfold.

The JAX peers run 64 starts. Problems of one size share a function, so a plain call traces up to 11. The
ratios can differ by a factor of two between machines.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import pscd_jax as pscd
from benchmarks.common import pages
from benchmarks.common.peers import dual_annealing, peer_cost
from benchmarks.common.suites import off_centre, paper_problems
from pscd_jax.problems import Problem

SINGLE_RUNS, BATCH, PEER_BATCH, BUDGET = 30, 2048, 64, 50_000
# The JAX peers restart after this many iterations, a bounded number of times.
ITERATIONS, RESTARTS = 150, 8
OURS = {
    "plain": "A repeated plain call",
    "fused": "A repeated call with `fused=True`",
    "jit": "A call under `jax.jit`",
    "batch": f"A run in a batch of {BATCH:,}",
}
PEERS = {"dual_annealing": "`dual_annealing`", "optax": "Multistart `optax.lbfgs`", "evosax": "evosax CMA-ES"}


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    output = jax.block_until_ready(call())
    return time.perf_counter() - began, output


def warm(call: Callable[[], Any]) -> tuple[float, Any]:
    """The better of two calls, the first of which may compile."""
    return min(seconds(call), seconds(call), key=lambda timed: timed[0])


def lbfgs_descent(fun: Callable[[Array], Array], start: Array, target: Any) -> Array:
    """A plain loop of optax.lbfgs; it returns the last value."""
    optimizer, value_and_gradient = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, gradient = value_and_gradient(x, state=state)
        updates, state = optimizer.update(gradient, state, x, value=value, grad=gradient, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def goes_on(carry: tuple[Array, Any]) -> Array:
        count, value, gradient = (optax.tree.get(carry[1], name) for name in ("count", "value", "grad"))
        return (count == 0) | ((count < ITERATIONS) & (value > target) & (jnp.abs(gradient).max() > 1e-6))

    return optax.tree.get(lax.while_loop(goes_on, step, (start, optimizer.init(start)))[1], "value")


def cma_descent(fun: Callable[[Array], Array], start: Array, target: Any, key: Array, spread: Array) -> Array:
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=2 * (4 + int(3 * np.log(start.size))), solution=start)
    params = strategy.default_params.replace(std_init=spread)

    def generation(carry: tuple[int, Any]) -> tuple[int, Any]:
        count, state = carry
        points, state = strategy.ask(jax.random.fold_in(key, count), state, params)
        return count + 1, strategy.tell(key, points, jax.vmap(fun)(points), state, params)[0]

    def goes_on(carry: tuple[int, Any]) -> Array:
        return (carry[0] < 2 * ITERATIONS) & (carry[1].best_fitness > target)

    return lax.while_loop(goes_on, generation, (0, strategy.init(key, start, params)))[1].best_fitness


@functools.partial(jax.jit, static_argnums=(0, 1))
def successes(
    name: str, fun: Callable[..., Array], box: pscd.Box, args: Any, target: Any, seed: int
) -> Array:
    """How many of a vmapped batch of starts reach the target."""
    lower, upper = box.lower, box.upper

    def inside(x: Array) -> Array:
        return fun(jnp.clip(x, lower, upper), *args) + jnp.sum((x - jnp.clip(x, lower, upper)) ** 2)

    def attempt(key: Array) -> Array:
        start = jax.random.uniform(key, lower.shape, minval=lower, maxval=upper)
        if name == "optax":
            return lbfgs_descent(inside, start, target) <= target
        return cma_descent(inside, start, target, key, 0.2 * jnp.mean(upper - lower)) <= target

    return jax.vmap(attempt)(jax.random.split(jax.random.key(seed), PEER_BATCH)).sum()


def jax_peer(name: str, problem: Problem) -> float:
    """Seconds for one success. Batches are repeated until a batch's worth of starts has succeeded."""
    batch = functools.partial(successes, name, problem.fun, problem.box, problem.args, problem.target)
    batch(RESTARTS).block_until_ready()
    spent, solved = 0.0, 0
    for seed in range(RESTARTS):
        taken, count = seconds(functools.partial(batch, seed))
        spent, solved = spent + taken, solved + int(count)
        if solved >= PEER_BATCH:
            break
    return spent / solved if solved else np.inf


def times(problem: Problem, jax_peers: list[str]) -> dict[str, float]:
    keys = list(jax.random.split(jax.random.key(0), SINGLE_RUNS))
    limits: dict[str, Any] = {"args": problem.args, "target": problem.target, "max_evals": BUDGET}

    def solve(key: Array, fused: bool | None = None) -> Array:
        return pscd.minimize(problem.fun, problem.box, key=key, fused=fused, **limits).success

    def each(call: Callable[[Array], Array]) -> tuple[float, Any]:
        return warm(lambda: [bool(call(key)) for key in keys])

    def annealing(runs: int) -> list[bool]:
        return [peer_cost(dual_annealing, problem, BUDGET, seed) is not None for seed in range(runs)]

    annealing(1)
    measured = {
        "dual_annealing": seconds(lambda: annealing(SINGLE_RUNS)),
        "plain": each(solve),
        "fused": each(functools.partial(solve, fused=True)),
        "jit": each(jax.jit(solve)),
        "batch": warm(
            lambda: pscd.minimize_many(problem.fun, problem.box, key=keys[0], runs=BATCH, **limits).success
        ),
    }
    found = {name: taken / np.sum(solved) for name, (taken, solved) in measured.items()}
    return found | {name: jax_peer(name, problem) for name in jax_peers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--no-jax-peers", action="store_true")
    jax_peers = [] if parser.parse_args().no_jax_peers else ["optax", "evosax"]
    jax.config.update("jax_enable_x64", True)
    columns = ["dual_annealing", *OURS, *jax_peers]
    print(f"{'microseconds':12}", *(f"{name:>14}" for name in columns))
    rows = []
    for problem in paper_problems():
        rows.append(times(off_centre(problem, 0), jax_peers))
        print(f"{problem.name:12}", *(f"{1e6 * rows[-1][name]:14,.0f}" for name in columns), flush=True)
    lines = []
    for peer, ours in [*(("dual_annealing", way) for way in OURS), *((peer, "batch") for peer in jax_peers)]:
        ratios = np.array([row[peer] / row[ours] for row in rows if row[peer] < np.inf])
        figures = (f"{each:.3g}" for each in (np.exp(np.log(ratios).mean()), ratios.min()))
        lines.append([OURS[ours], PEERS[peer], *figures, str(ratios.size)])
    headings = ["Our call", "Peer", "Times as fast, geometric mean", "Least", "Problems that the peer solves"]
    print(text := pages.table(headings, lines, labels=2))
    if jax_peers:
        pages.rewrite("benchmarks.md", "wall-time", text)


if __name__ == "__main__":
    main()
