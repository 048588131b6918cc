"""``Model``: an estimating function, a simulator, a prior and the data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from robabc_jax.base.errors import ArgumentError, InputError, check_functions
from robabc_jax.base.trees import is_traced, on_host
from robabc_jax.core.parameters import NamedParameters, Parameters, Theta
from robabc_jax.core.problem import Extensions, Functions, Problem
from robabc_jax.core.remainder import Remainder
from robabc_jax.core.screening import Screen
from robabc_jax.jit.fingerprints import tracing_for
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.models.interface.default_reporter import DefaultReporter
from robabc_jax.models.interface.labels import Labels
from robabc_jax.models.interface.reporter import Reporter
from robabc_jax.models.interface.specification import Specification, describe
from robabc_jax.models.interface.users_functions import ROLES, evaluate, fingerprinted, own_or_users


class _Internal(NamedTuple):
    """The arguments that built-in models add: for speed, for their results and for the screen."""

    extensions: Extensions | None = None
    labels: Labels | None = None
    specification: Specification | None = None
    reporter: Reporter | None = None
    spread: Any = None
    screen: Screen | None = None
    other: "Callable[[], Model] | None" = None


@dataclass(frozen=True)
class _Static:
    """Only the labels are compared, so that models of one shape stack and share their compilations."""

    labels: Labels
    specification: Specification = field(compare=False)
    reporter: Reporter = field(compare=False)
    screen: Screen | None = field(compare=False)
    other: "Callable[[], Model] | None" = field(compare=False)


@jax.tree_util.register_pytree_node_class
class Model:
    """A model for robust approximate Bayesian inference.

    Every function is pure JAX, and receives ``theta`` as a dict of arrays shaped like the priors.
    Put arrays in ``data`` and not in closures: new data of the same shape then compile nothing.

    Args:
        estimating_function: ``(theta, y, data) -> (d,)``, one equation for each scalar parameter; or
            ``(n, d)``, one row for each independent observation. Bounded in ``y`` for a robust answer.
        simulator: ``(theta, noise, data) -> y``.
        prior: a NumPyro distribution for each parameter. Its support is the parameter's constraint.
        y: the observed response.
        data: any pytree of arrays: covariates, tuning constants.
        start: rough, robust values of the parameters, from which θ̃ is sought.
        correction: ``(theta, data) -> (d,)`` or ``(n, d)``, the consistency correction c(θ) that is
            subtracted from the estimating function. It is never evaluated while sampling.
        noise: the shape of the standard normal noise that the simulator takes (by default that of
            ``y``), or ``"key"`` for a simulator that takes a PRNG key.
        log_likelihood: ``(theta, y, data) -> ()``, needed only for the classical posterior.
        weights: ``(theta, y, data) -> (n,)``, the robustness weight of each observation, to report.
    """

    problem: Problem
    labels: Labels
    specification: Specification
    reporter: Reporter
    screen: Screen | None
    other: "Callable[[], Model] | None"  # builds it with equations if it has none, or else without
    unpadded: "Callable[..., Model] | None" = None  # builds it at the size of its data, if it is larger

    @on_the_host()
    def __init__(
        self,
        estimating_function: Callable[[Theta, Array, Any], Array],
        simulator: Callable[[Theta, Array, Any], Array],
        prior: Mapping[str, Distribution] | Parameters,
        y: Any,
        *,
        data: Any = None,
        start: Any = None,
        correction: Callable[[Theta, Any], Array] | None = None,
        noise: tuple[int, ...] | int | Literal["key"] | None = None,
        log_likelihood: Callable[[Theta, Array, Any], Array] | None = None,
        weights: Callable[[Theta, Array, Any], Array] | None = None,
        **internal: Any,
    ) -> None:
        if unknown := internal.keys() - _Internal._fields:
            raise ArgumentError(f"Model has no argument {min(unknown)!r}: see help(Model)")
        extensions, labels, specification, reporter, spread, screen, other = _Internal(**internal)
        y = numeric("y", y if isinstance(y, jax.Array) else np.asarray(y))
        data = data if isinstance(data, Remainder) else numeric("data", data)
        y = y if y.dtype.kind == "f" else y.astype(float)
        if y.size == 0:
            raise InputError("y is empty")
        if isinstance(prior, Parameters):
            parameters = prior
        else:
            parameters = named = NamedParameters.of(prior)
            start = _start(named, start, traced=is_traced((y, data, start, named)))
            labels = labels or _labels(prior, y)
            specification = specification or Specification({name: describe(p) for name, p in prior.items()})
        if labels is None:
            raise InputError("a model with its own Parameters needs labels")
        check_functions(estimating_function=estimating_function, simulator=simulator)
        check_functions(optional=True, correction=correction, log_likelihood=log_likelihood, weights=weights)
        functions = Functions(
            own_or_users(estimating_function),
            own_or_users(simulator),
            own_or_users(correction),
            own_or_users(log_likelihood),
            own_or_users(weights),
            _noise_shape(noise, y.shape),
            extensions or Extensions(),
        )
        self.problem = Problem(parameters, y, data, start, functions, spread)
        self.labels, self.screen, self.other = labels, screen, other
        self.specification = specification or Specification()
        self.reporter = reporter or DefaultReporter(labels=labels)
        if self.problem.remainder is not None:
            return
        if (rows := labels.n_obs if functions.extensions.standardised else y.size) < parameters.size:
            raise InputError(f"too few rows: {rows} observations for {parameters.size} parameters")
        self.problem = fingerprinted(self.problem)
        check_shapes(self.problem)

    def __repr__(self) -> str:
        about = self.labels.formula or ", ".join(self.labels.names)
        return f"Model({about!r}, {self.labels.n_obs} observations)"

    def tree_flatten(self) -> tuple[tuple[Problem], _Static]:
        return (self.problem,), _Static(
            self.labels, self.specification, self.reporter, self.screen, self.other
        )

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple[Problem]) -> "Model":
        model = object.__new__(cls)
        model.problem, model.labels, model.screen = children[0], static.labels, static.screen
        model.specification, model.reporter, model.other = static.specification, static.reporter, static.other
        return model


# ``help`` and editors show the user's arguments alone.
_signature = inspect.signature(Model.__init__)
Model.__init__.__signature__ = _signature.replace(parameters=list(_signature.parameters.values())[:-1])  # type: ignore[attr-defined]


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"expected a Model, not {type(model).__name__}: build one with from_formula or Model"
        )


def _labels(prior: Mapping[str, Distribution], y: Any) -> Labels:
    return Labels(
        names=tuple(prior),
        shapes=tuple(tuple(each.shape()) for each in prior.values()),
        kinds=("parameter",) * len(prior),
        n_obs=y.shape[0] if y.shape else 1,
    )


def numeric(name: str, tree: Any) -> Any:
    """The tree on the host, refused if it holds anything but finite numbers."""
    tree = on_host(tree, np.float64)
    for path, leaf in jax.tree.leaves_with_path(tree):
        where = name + jax.tree_util.keystr(path)
        if leaf.dtype.kind not in "fiub":
            raise InputError(f"{where} must be numeric, not of type {leaf.dtype}")
        # A scalar may be infinite: that is how a tuning constant switches clipping off.
        if not is_traced(leaf) and (bad := ~np.isfinite(leaf) if leaf.ndim else np.isnan(leaf)).any():
            index = tuple(int(i) for i in np.argwhere(bad)[0])
            raise InputError(f"{where} has a non-finite value: {leaf[index]} at index {list(index)}")
    return tree


def start_values(start: Any) -> dict[str, Any]:
    """The user's ``start`` as numbers by name."""
    if start is None or (isinstance(start, list | tuple) and not start):
        return {}
    if not isinstance(start, Mapping):
        raise InputError(
            f'start must be a dict by parameter name, such as {{"mu": 0.0}}, not {type(start).__name__}'
        )
    for name, value in start.items():
        try:
            if not is_traced(value):
                np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"the start of {name!r} must be numeric, not {value!r}") from None
    return dict(start)


def _start(parameters: NamedParameters, start: Any, traced: bool) -> Any:
    values = start_values(start)
    if traced:
        return parameters.position_of(values)
    with on_the_host(x64=True):
        position = on_host(parameters.position_of(values), np.float64)
    if not is_traced(position) and not np.isfinite(position).all():
        raise InputError(f"start must be finite and inside the support of the prior, not {values}")
    return position


def _noise_shape(noise: Any, default: tuple[int, ...]) -> tuple[int, ...] | None:
    if isinstance(noise, str):
        if noise != "key":
            raise InputError(f'noise must be a shape or "key", not {noise!r}')
        return None
    return tuple(default if noise is None else map(int, np.atleast_1d(noise)))


@on_the_host()
def check_shapes(problem: Problem) -> None:
    functions, size = problem.functions, problem.parameters.size
    if functions.extensions.standardised:
        return

    def outputs(problem: Problem) -> dict[str, Array]:
        roles = (role for role in ROLES[:3] if getattr(functions, role) is not None)
        noise = jnp.zeros(problem.noise_shape)
        return {role.replace("_", " "): evaluate(role, problem, noise) for role in roles}

    with tracing_for(jax.tree.structure(problem)):
        shapes = jax.eval_shape(outputs, problem)
    equations = [(size,), (*problem.y.shape[:1], size), *([()] if size == 1 else [])]
    for name, output in shapes.items():
        allowed = [problem.y.shape] if name == "simulator" else equations
        try:
            chex.assert_shape(output, next((s for s in allowed if len(s) == output.ndim), allowed[0]))
        except AssertionError:
            reason = "that of y" if name == "simulator" else f"one equation for each of {size} parameters"
            expected = " or ".join(map(str, allowed))
            raise InputError(
                f"the {name} returns shape {output.shape}, but it must be {expected}: {reason}"
            ) from None
