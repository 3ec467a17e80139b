"""Fit a noise rule's own settings to data."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes import outputs
from gbfilter.errors import DataError, warn
from gbfilter.noise.adaptive import AdaptiveCovariance
from gbfilter.noise.base import NoiseRule
from gbfilter.noise.rkfnet import RKFNet, Weights
from gbfilter.noise.scale_mixture import ScaleMixture
from gbfilter.program.model import StateSpaceModel
from gbfilter.runtime.fast_loops import scan
from gbfilter.runtime.precision import compute
from gbfilter.runtime.progress import counted
from gbfilter.solvers.base import Scoring

# The thesis's γ₁ and γ₂, and the share of training over which scheduled sampling fades out.
_DETERMINANT_PENALTY, _WEIGHT_PENALTY, _GUIDED_SHARE = 0.1, 1e-4, 0.3
_GUIDE = ScaleMixture(df=1.0)


def choose_memory(job: Job, rule: AdaptiveCovariance) -> AdaptiveCovariance:
    """The memory with the highest Student-t predictive likelihood (Nakabayashi, §3.3.3)."""
    from scipy.optimize import minimize_scalar  # slow to import

    least = rule.least_memory(job.model.structure)

    def with_excess(log_excess: float) -> AdaptiveCovariance:
        return replace(rule, memory=least + float(np.exp(log_excess)))

    def loss(log_excess: float) -> float:
        total = compute(outputs.log_likelihood, replace(job, noise=with_excess(log_excess)))
        return -float(total) if np.isfinite(total) else np.inf

    grid = np.linspace(np.log(3), np.log(30 * job.model.length + 30), 8)
    losses = [loss(point) for point in grid]
    best = int(np.argmin(losses))
    if np.isinf(losses[best]):
        raise DataError("No memory gives a finite likelihood. Call `run` to see where it fails.")
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.1})
    return with_excess(found.x if found.fun < losses[best] else grid[best])


def train(job: Job, net: RKFNet, show: bool) -> RKFNet:
    """Hao's (2023, §5.3) unsupervised training. `job.model` holds many series on a leading axis."""
    import optax  # slow to import

    schedule = optax.exponential_decay(
        net.learning_rate, max(1, net.num_steps // 5), 0.5, staircase=True
    )
    optimizer = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.adam(schedule))
    count = len(job.model.inputs[0])

    @jax.jit
    def update(index: Array, weights: Weights, state: Any, job: Job, guides: Any) -> Any:
        batch_key, run_key = jax.random.split(jax.random.fold_in(job.key, index))
        chosen = jax.random.choice(batch_key, count, (min(net.batch_size, count),), replace=False)
        batch = replace(job, key=run_key, model=jax.tree.map(lambda x: x[chosen], job.model))
        guides = jax.tree.map(lambda x: x[:, chosen], guides)
        guided = jnp.maximum(0, 1 - index / (_GUIDED_SHARE * net.num_steps))
        value, gradient = jax.value_and_grad(_loss)(weights, net, batch, guides, guided)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, change), state, value

    guides = jax.jit(lambda job: _filter_batch(job, _GUIDE)[0])(job)
    weights, losses = net.weights, []
    state = optimizer.init(weights)
    for index in counted(range(net.num_steps), net.num_steps, show, "step"):
        weights, state, value = update(index, weights, state, job, guides)
        losses.append(float(value))
    if (failed := int(np.sum(~np.isfinite(losses)))) == len(losses):
        raise DataError("The training loss is never finite. Call `run` on a series to see why.")
    if failed:
        warn(
            f"The loss was not finite in {failed} training steps. Check the series for infinities."
        )
    return replace(net, weights=jax.tree.map(np.asarray, weights))


def _loss(weights: Weights, net: RKFNet, job: Job, guides: Any, guided: Array) -> Array:
    _, diagnostics = _filter_batch(job, replace(net, weights=weights), guides, guided)
    fit = jnp.sum(diagnostics["log_predictive"]) / jnp.maximum(
        jnp.sum(diagnostics["num_observed"]), 1
    )
    size = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(weights))
    determinant = jnp.linalg.det(weights.scale_root) ** 2
    return -fit + _DETERMINANT_PENALTY * (determinant - 1) ** 2 + _WEIGHT_PENALTY * size


def _filter_batch(job: Job, rule: NoiseRule, guides: Any = None, guided: Any = 0.0) -> Any:
    """Each step's states and diagnostics. A series follows its guide with chance `guided`."""
    solver, length, count = job.solver, job.model.length, len(job.model.inputs[0])

    def begin(key: Array, model: StateSpaceModel) -> Any:
        return (model.start(), solver.init(key, model.origin(), False)[0]), model.series()

    def advance(
        time: Array, key: Array, model: StateSpaceModel, carry: Any, rows: Any, guide: Any
    ) -> Any:
        step_key, coin_key = jax.random.split(jax.random.fold_in(key, time))
        stage = model.stage(time, carry[0], rows)
        state, info = solver.step(
            step_key, carry[1], stage, Scoring(job.divergence, rule, ()), False
        )
        following = state
        if guide is not None:
            follow = jax.random.bernoulli(coin_key, guided)
            following = jax.tree.map(partial(jnp.where, follow), guide, state)
        return (model.advance(stage), following), (state, info.diagnostics)

    def body(carry: Any, row: Any) -> Any:
        return jax.vmap(partial(advance, row[0]))(keys, job.model, carry, row[1], row[2])

    first_keys, keys = jax.random.split(job.key, (2, count))
    start, series = jax.vmap(begin, out_axes=(0, 1))(first_keys, job.model)
    return scan(body, start, (jnp.arange(length), series, guides), length)[1]
