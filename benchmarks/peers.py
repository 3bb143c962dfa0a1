"""The surrogates that jnll is compared with. Each takes samples and returns a predictor."""

import contextlib
import io
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.spatial

import jnll


def prepared(peer, train, logged=()):
    """Fit the peer on inputs in [-1, 1] and a standardised output, after taking the logs of some inputs."""
    is_logged = np.isin(np.arange(train.x.shape[1]), logged)

    def logs(x):
        return np.log(x, where=is_logged, out=x.copy())

    middle, half = (logs(train.x).max(axis=0) + logs(train.x).min(axis=0)) / 2, np.ptp(logs(train.x), axis=0) / 2
    half[half == 0] = 1
    mean, deviation = train.y.mean(), train.y.std()
    grad = None if train.grad is None else train.grad * np.where(is_logged, train.x, 1) * half / deviation
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        predict = peer((logs(train.x) - middle) / half, (train.y - mean) / deviation, grad)
    return lambda x: mean + deviation * np.ravel(predict((logs(x) - middle) / half))


@dataclass(frozen=True)
class Peer:
    """A peer as a method for `jnll.compare`."""

    surrogate: object
    logged: tuple = ()

    def __call__(self, train, seed):
        return SimpleNamespace(predict=prepared(self.surrogate, train, self.logged))


def ridge(x, y, grad):
    from sklearn.linear_model import RidgeCV

    return RidgeCV(np.logspace(-6, 3, 19)).fit(x, y).predict


def matern_process(x, y, grad):
    """scikit-learn's: Matérn 5/2, a length per input starting at 2√n, and a noise level."""
    return _matern(x, y, first_length=2 * x.shape[1] ** 0.5).predict


def kriging(x, y, grad):
    """The likelier of that and the same from √n / 2. From the first alone, it sometimes takes everything for noise."""
    return _likelier_matern(x, y).predict


def kriging_moments(train, points):
    """Its mean and standard deviation at the points."""
    middle, half = (train.x.max(axis=0) + train.x.min(axis=0)) / 2, np.ptp(train.x, axis=0) / 2
    half[half == 0] = 1
    process = _likelier_matern((train.x - middle) / half, (train.y - train.y.mean()) / train.y.std())
    mean, deviation = process.predict((points - middle) / half, return_std=True)
    return train.y.mean() + train.y.std() * mean, train.y.std() * deviation


def _matern(x, y, first_length):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(np.full(x.shape[1], first_length), (1e-2, 1e3), 2.5)
    return GaussianProcessRegressor(kernel + kernels.WhiteKernel(0.1, (1e-8, 10))).fit(x, y)


def _likelier_matern(x, y):
    fits = (_matern(x, y, factor * x.shape[1] ** 0.5) for factor in (2, 1 / 2))
    return max(fits, key=lambda process: process.log_marginal_likelihood_value_)


def trees(x, y, grad):
    from sklearn.ensemble import GradientBoostingRegressor

    return (
        GradientBoostingRegressor(n_estimators=600, max_depth=4, learning_rate=0.05, random_state=0).fit(x, y).predict
    )


def networks(x, y, grad):
    """The mean of four, each with three SiLU layers of 64, trained by AdamW on the values and any gradients."""
    import flax.linen as nn
    import jax
    import jax.numpy as jnp
    import optax

    steps, batch = 6000, 64
    net = nn.Sequential([*(layer for _ in range(3) for layer in (nn.Dense(64), nn.silu)), nn.Dense(1)])
    optimiser = optax.adamw(optax.cosine_decay_schedule(5e-3, steps), weight_decay=0.05)
    data = jax.tree.map(jnp.asarray, (x, y, grad))

    def loss(params, rows):
        x, y, grad = jax.tree.map(lambda leaf: leaf[rows], data)
        predicted, pull_back = jax.vjp(lambda x: net.apply(params, x)[:, 0], x)
        of_gradients = 0 if grad is None else jnp.sum((pull_back(jnp.ones(batch))[0] - grad) ** 2, axis=1) / 3
        return jnp.mean((predicted - y) ** 2 + of_gradients)

    def step(state, rows):
        params, memory = state
        updates, memory = optimiser.update(jax.grad(loss)(params, rows), memory, params)
        return (optax.apply_updates(params, updates), memory), None

    @jax.jit
    def train(key):
        params = net.init(key, data[0][:1])
        return jax.lax.scan(step, (params, optimiser.init(params)), jax.random.randint(key, (steps, batch), 0, len(y)))[
            0
        ][0]

    members = [train(jax.random.key(seed)) for seed in range(4)]
    return lambda points: np.mean([net.apply(params, points) for params in members], axis=0)


def single_task_gp(x, y, grad):
    """BoTorch's at its defaults, on the unit cube that its priors expect."""
    import torch
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    model = SingleTaskGP(torch.tensor((x + 1) / 2), torch.tensor(y[:, None]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return lambda points: model.posterior(torch.tensor((points + 1) / 2)).mean.detach().numpy()


def active_subspace(x, y, grad):
    return jnll.fit(x, y, grad, method=jnll.ActiveSubspace(link="polynomial")).predict


def new_nll(x, y, grad):
    return jnll.fit(x, y, grad, method=jnll.NewNLL(), progress=False).predict


def gekpls(x, y, grad):
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    space = DesignSpace(np.tile([-1.0, 1.0], (x.shape[1], 1)))
    model = GEKPLS(design_space=space, theta0=[1e-2] * 2, n_comp=2, extra_points=2, n_start=3, print_global=False)
    return _train_smt(model, x, y, grad)


def genn(x, y, grad):
    from smt.surrogate_models import GENN

    return _train_smt(GENN(hidden_layer_sizes=[24, 24], num_iterations=2000, seed=0, print_global=False), x, y, grad)


def _train_smt(model, x, y, grad):
    model.set_training_values(x, y[:, None])
    for i in range(x.shape[1]):
        model.set_training_derivatives(x, grad[:, i : i + 1], i)
    model.train()
    return model.predict_values


def gaussian_process(x, y, grad):
    """scikit-learn's, with a length per input and a noise level. It ignores the gradients."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.RBF(np.full(x.shape[1], 2.0), (1e-2, 1e3))
    kernel += kernels.WhiteKernel(1e-4, (1e-10, 1))
    return GaussianProcessRegressor(kernel, n_restarts_optimizer=3, random_state=0).fit(x, y).predict


def full_gek(x, y, grad):
    """Gradient-enhanced kriging with a squared-exponential kernel, a length per input and two noise levels."""
    import jax
    import jax.numpy as jnp

    n = x.shape[1]
    few = max(20, 900 // (n + 1))
    seen = np.column_stack([y, grad])

    def covariance(logs, x):
        precision, noise = jnp.exp(-2 * logs[:n]), jnp.exp(2 * logs[n:])
        offsets = x[:, None] - x
        slopes = jnp.concatenate([jnp.zeros((len(x), len(x), 1)), offsets * precision], axis=2)
        first = jnp.eye(n + 1)[0]
        blocks = (
            jnp.einsum("ija,ijb->iajb", first - slopes, first + slopes) + jnp.diag(jnp.pad(precision, (1, 0)))[:, None]
        )
        blocks *= jnp.exp(-0.5 * offsets**2 @ precision)[:, None, :, None]
        return blocks.reshape(len(x) * (n + 1), -1) + jnp.diag(jnp.tile(noise[np.minimum(np.arange(n + 1), 1)], len(x)))

    build = jax.jit(covariance)
    pull = jax.jit(lambda logs, x, weights: jax.vjp(lambda logs: covariance(logs, x), logs)[1](weights)[0])

    def deviance(logs):  # with the amplitude profiled out
        target = seen[:few].ravel()
        factor, failed = scipy.linalg.lapack.dpotrf(np.asarray(build(logs, x[:few])), lower=1)
        if failed:
            return 1e10, np.zeros_like(logs)
        inverse = np.tril(scipy.linalg.lapack.dpotri(factor, lower=1)[0])
        inverse += np.tril(inverse, -1).T
        weights = inverse @ target
        variance = weights @ target / len(target)
        slope = np.asarray(pull(logs, x[:few], inverse - np.outer(weights, weights) / variance))
        return np.log(variance) + 2 * np.log(np.diag(factor)).mean(), slope / len(target)

    with jax.enable_x64(True):
        start, limits = np.r_[np.full(n, np.log(n) / 2), -5, -4], [(-3, 6)] * n + [(-13, 1)] * 2
        logs = scipy.optimize.minimize(deviance, start, jac=True, bounds=limits, options={"maxiter": 60}).x
        weights = scipy.linalg.solve(np.asarray(build(logs, x)), seen.ravel(), assume_a="sym").reshape(len(x), n + 1)
    lengths = np.exp(logs[:n])
    centres, slopes = x / lengths, weights[:, 1:] / lengths

    def predict(points):
        u = points / lengths
        kernel = np.exp(-0.5 * scipy.spatial.distance.cdist(u, centres, "sqeuclidean"))
        return np.sum(kernel * (weights[:, 0] + u @ slopes.T - np.sum(centres * slopes, axis=1)), axis=1)

    return predict


PEERS = {"Active subspace": active_subspace, "GEKPLS": gekpls, "GENN": genn, "Full GEK": full_gek}
VALUE_PEERS = {"Ridge": ridge, "BoTorch": single_task_gp, "Kriging": kriging}
