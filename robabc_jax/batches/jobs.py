"""The fits that a batch consists of: their labels, and how to build the model of each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from robabc_jax.base.errors import InputError, check_texts
from robabc_jax.batches.moderating import check_moderation, shared_prior, with_prior
from robabc_jax.batches.shared_design import SharedDesign, response_formulas
from robabc_jax.fitting.earlier_priors import with_earlier_priors
from robabc_jax.formula.builders import check_kept, check_priors, checked_options, model_from_design
from robabc_jax.formula.censoring import is_censored
from robabc_jax.formula.designs import design_options
from robabc_jax.formula.residuals import parse_residuals
from robabc_jax.formula.sigma import parse_sigma
from robabc_jax.formula.syntax import parse_formula
from robabc_jax.formula.terms import term_name
from robabc_jax.formula.zeros import parse_zero, zero_columns
from robabc_jax.models.designs.padding import for_a_batch
from robabc_jax.models.interface.current import current
from robabc_jax.models.interface.model import Model, check_model
from robabc_jax.models.priors.moderated import Moderated
from robabc_jax.results.batch import label_text
from robabc_jax.storage.identity import Identity, column_digests, digest
from robabc_jax.tables.columns import tidy
from robabc_jax.tables.table import Table, as_table


@dataclass(frozen=True)
class Jobs:
    """``keys`` maps the text of each label, which is the fit's identity, to the label as it was given."""

    keys: dict[str, Any]
    build: Callable[[Any], Model]
    settings: dict[str, Any]
    # Of the source of every model. Without them, each model is checked by itself.
    digests: Callable[[], dict[str, str]] | None = None
    defaults: dict[str, Any] = field(default_factory=dict)  # what a setting that is None or absent means
    built_in: bool = False  # whether ``build`` runs none of the user's code

    def spelled_out(self, identity: Identity) -> Identity:
        """Release 0.3 stored only the options that were given, and a user may write a default or not."""
        settings = identity["settings"]
        given = {name: each for name, each in self.defaults.items() if settings.get(name) is None}
        return identity | {"settings": settings | given}

    def with_earlier_priors(self) -> "Jobs":
        return replace(self, build=lambda label: with_earlier_priors(self.build(label)))


def _keys(labels: Sequence[Any]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for label in labels:
        text = label_text(label)
        if text in keys:
            raise InputError(f"two fits have the label {text!r}: {keys[text]!r} and {label!r}")
        keys[text] = label
    if not keys:
        raise InputError("the batch has no fits")
    return keys


def jobs_of_models(models: Mapping[Any, Any]) -> Jobs:
    def build(label: Any) -> Model:
        model = models[label]
        model = model() if callable(model) else model
        check_model(model)
        return current(model)

    return Jobs(_keys(list(models)), build, {})


def jobs_of_formula(
    formula: str,
    data: Any,
    by: str | None,
    responses: str | Sequence[str] | None,
    defaults: dict[str, Any],
    given: dict[str, Any],
    moderate: bool = False,
) -> Jobs:
    """The options are those of ``from_formula``. All of them, ``given`` or not, identify the batch."""
    options = defaults | given
    check_texts(by=by)
    if data is None:
        raise InputError("a batch of a formula needs data")
    if by is None and responses is None:
        raise InputError("say what the fits are: give by (--by), responses (--responses) or both")
    table, split_by = as_table(data), None if by is None else tidy(by)
    parts: dict[Any, Table] = {None: table} if by is None else dict(table.split(by))
    spread = parse_sigma(options.get("sigma"), options.get("inverse_variance"), table.columns).columns
    spread += parse_residuals(options.get("residual"), options.get("se"), table.columns).columns
    spread += zero_columns(parse_zero(options.get("zero"), table.columns))
    texts: dict[Any, str] = (
        {None: formula} if responses is None else response_formulas(formula, table, responses, [by, *spread])
    )
    # A mistake in the formula or the options is the user's one error, not a failure of every fit.
    first = parse_formula(texts[min(texts, key=lambda name: "`" in str(name))], table.columns, split_by)
    groups = [term_name(term.group) for term in first.random]
    checked_options(groups, censored=(censored := is_censored(first.response)), **options)
    check_priors(options)
    used = [*first.mentioned, *spread, *(name for name in (by, *texts) if name is not None)]
    for name in (*first.mentioned, *spread):
        table.column(name)
    weights = options.get("leverage", False)
    if by is not None and not isinstance(weights, bool):
        raise InputError("with by, leverage must be True or False: given weights would not match the subsets")
    pad = for_a_batch(len(table) if by is None else 0)
    pairs = {
        level if name is None else name if level is None else (level, name): (level, name)
        for level in parts
        for name in texts
    }
    designs = SharedDesign(**design_options(options))

    if options["keep"] is not None or options["keep_groups"] is not None:
        name = next(iter(texts))
        check_kept(
            SharedDesign(**design_options(options)).compile(texts[name], table, name), table.rows, options
        )

    if moderate:
        check_moderation(len(texts) * (responses is not None), options | {"censored": censored})

    @cache
    def prior_of(level: Any) -> Moderated | None:
        return shared_prior(list(texts), lambda name: designs.compile(texts[name], parts[level], name))

    def build(label: Any) -> Model:
        level, name = pairs[label]
        own = with_prior(options, prior_of(level)) if moderate else options
        design = designs.compile(texts[name], parts[level], name)
        # The other responses of a batch are no candidates for a missing term.
        return model_from_design(design if name is None else replace(design, unused=dict), pad=pad, **own)

    def digests() -> dict[str, str]:
        return column_digests(table, used)

    settings = {name: _described(each) for name, each in options.items()} | {"moderate": moderate}
    untuned: dict[str, Any] = {**options, "c1": None, "c2": None}
    usual = checked_options(groups, censored=censored, **untuned)[1]
    defaults = defaults | {name: getattr(usual, name) for name in ("psi", "c1", "c2")} | {"moderate": False}
    settings = {"formula": tidy(formula), "by": by} | settings
    built_in = options["prior_fixed"] is None and options["prior_variance"] is None
    return Jobs(_keys(list(pairs)), build, settings, digests, defaults, built_in)


def _described(option: Any) -> Any:
    if isinstance(option, Mapping):
        return {name: _described(each) for name, each in option.items()}
    if option is None or isinstance(option, str | int | float):
        return option
    return f"{type(option).__name__} {digest(option)}"
