"""The route of a fit: which equations and which sampler run, and why. This module needs no JAX.

In each part of the table, the first rule that applies is taken. A sampler that is on trial hands over to the
next that applies, if it proves slow. Results repeat the words, and docs/methods.md has the same table.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

# Backfitting is several times faster from so many linked effects on, unless the rows are more than so many.
_WORTH_BACKFITTING, _MOST_ROWS = 600, 65_536
# Beyond so many parameters, a NumPyro model's equations cost more than NUTS does.
_MOST_PARAMETERS = 30


class Formula(NamedTuple):
    """What decides the equations of a formula. The defaults serve until its data are read."""

    estimator: str
    counts: bool
    dispersion: bool
    groups: bool
    other: bool = False  # the response is censored, ordinal, gamma or beta, or has extra zeros
    screened: bool = False
    rows: int = 0
    linked: int = 0  # random effects, by crossing or nesting
    dense: bool = True  # the paper's equations are within their limits
    sparse: bool = False  # and so is backfitting


class Case(NamedTuple):
    """What decides the sampler."""

    method: str = "auto"
    bandwidth: float | None = None
    acceptance: float | None = None
    markov: bool = False  # the chains' own states must be draws of the posterior, with no weights
    equations: bool = True
    smooth: bool = True  # the summary is continuous in θ
    linear: bool = False  # the coefficients can be integrated out
    costly: bool = False  # a solve takes too long for a Markov chain of them
    crowded: bool = False  # with variance parameters
    boundary: bool = False  # θ̃ lies on it
    correlated: bool = False  # some random effects are
    few_levels: bool = False  # a variance rests on three or fewer
    separated: bool = False
    latent: bool = False  # the likelihood needs the effects
    sufficient: bool = True  # the estimate tells how much the data say
    screened: bool = False  # there is a likelihood of what the screen leaves
    without_equations: bool = False  # the model can be built again so

    @property
    def auto(self) -> bool:
        return self.method == "auto"

    @property
    def tuned(self) -> bool:
        return bool(self.bandwidth or self.acceptance)

    @property
    def open(self) -> bool:
        """Whether any robust method would do."""
        return self.auto and self.bandwidth is None and self.acceptance is None

    @property
    def exact(self) -> bool:
        return self.method == "exact" or (self.auto and (self.smooth or self.bandwidth == 0))

    @property
    def weighted(self) -> bool:
        """Whether independent draws with weights would do for the exact sampler."""
        return self.exact and not (self.markov or self.bandwidth)

    @property
    def nuts(self) -> bool:
        """Whether NUTS may take over."""
        return (self.open and self.without_equations) or (self.auto and self.screened and not self.markov)


class Way(NamedTuple):
    title: str
    home: str = ""  # for a sampler, its module and class in ``samplers``
    method: str = ""  # and the method that it belongs to


class Rule(NamedTuple):
    way: Way
    applies: Callable[[Any], Any]
    why: str = ""
    on_trial: Callable[[Case], Any] = lambda _: False
    hopeless: Callable[[Case], str] = lambda _: ""  # why a trial would only cost its compilation

    @property
    def words(self) -> str:
        return because(self.way, self.why)


def because(way: Way, why: str) -> str:
    return f"{way.title}, because {why}" if why else way.title


def _always(_: Any) -> bool:
    return True


HUBER, REML = Way("Huber's proposal 2"), Way("robust REML II")
BACKFITTING, HIGH_BREAKDOWN = Way("clipped REML scores by backfitting"), Way("those of an S- or MM-estimate")
QUASI_LIKELIHOOD = Way("Cantoni and Ronchetti's")
LAPLACE = Way("clipped Laplace scores, matched by simulation")
OWN, SCORE, NO_EQUATIONS = Way("your own"), Way("the model's clipped score"), Way("none")

FOR_A_FORMULA = (
    Rule(HIGH_BREAKDOWN, lambda f: f.estimator != "huber"),
    Rule(LAPLACE, lambda f: f.other, "the family has no equations in closed form"),
    Rule(LAPLACE, lambda f: f.counts and f.groups, "the counts have random effects"),
    Rule(LAPLACE, lambda f: f.counts and f.dispersion, "the counts have a dispersion"),
    Rule(QUASI_LIKELIHOOD, lambda f: f.counts),
    Rule(BACKFITTING, lambda f: not f.dense, "too many random effects are linked for the paper's"),
    Rule(
        BACKFITTING,
        lambda f: f.screened and f.sparse and f.linked > _WORTH_BACKFITTING and f.rows <= _MOST_ROWS,
        "so many random effects are linked that the paper's would be slow",
    ),
    Rule(REML, lambda f: f.groups),
    Rule(HUBER, _always),
)

# Its facts are costly, and are found only when a rule asks: see ``models.from_numpyro.build``.
FOR_NUMPYRO = (
    Rule(OWN, lambda m: m.options.estimating_function),
    Rule(SCORE, lambda m: m.options.needs_equations, "the options ask for the paper's method"),
    Rule(NO_EQUATIONS, lambda m: m.options.method != "auto", "the method needs none"),
    Rule(NO_EQUATIONS, lambda m: m.obstacle, "the paper's method cannot fit this model"),
    Rule(SCORE, lambda m: m.clipped, "clip was given"),
    Rule(NO_EQUATIONS, lambda m: m.size > _MOST_PARAMETERS, "the model has many parameters"),
    Rule(NO_EQUATIONS, lambda m: not m.covered, "the score of an observed distribution is not known well"),
    Rule(NO_EQUATIONS, lambda m: m.group_effects, "only the screen of NUTS can set a group effect aside"),
    Rule(NO_EQUATIONS, lambda m: m.in_doubt, "many rows may or may not be outliers"),
    Rule(NO_EQUATIONS, lambda m: not m.efficient, "the data say too little, beside the priors"),
    Rule(SCORE, _always),
)

CLASSICAL = Way(
    "NUTS on the full likelihood, not robust", "likelihood.classical.ClassicalSampler", "classical"
)
EMPIRICAL = Way(
    "empirical likelihood of the estimating equations", "likelihood.empirical.EmpiricalSampler", "empirical"
)
SCREENED = Way(
    "NUTS on the screened data, approximate where outliers are in doubt",
    "likelihood.screened.ScreenedSampler",
    "screened",
)
ALGORITHM_1 = Way("ABC-MCMC (Algorithm 1)", "approximate.abc_mcmc.McmcSampler", "mcmc")
ROOTS = Way("exact sampler, with independent draws", "exact.sampler.RootsSampler", "exact")
ALTERNATING = Way("alternating chain", "exact.alternating_sampler.AlternatingSampler", "exact")
CHAIN = Way("exact sampler", "exact.sampler.ExactSampler", "exact")
GUIDED = Way(
    "guided ABC with regression adjustment, approximate",
    "approximate.guided_sampler.GuidedSampler",
    "adjusted",
)
ADJUSTED = Way(
    "ABC-MCMC with regression adjustment, approximate", "approximate.adjustment.AdjustedSampler", "adjusted"
)


def _hopeless_roots(c: Case) -> str:
    # In a costly model guided draws come next. At a variance of 0 they are far quicker; in a matrix, not.
    if c.boundary and not (c.costly and c.correlated):
        return "the estimate lies on the boundary"
    return "a variance rests on three or fewer levels" if c.few_levels else ""


_TUNED = "a bandwidth or an acceptance rate was given"
_STEPS = "the summary is not smooth, as with counts"
SAMPLERS = (
    Rule(CLASSICAL, lambda c: c.method == "classical"),
    Rule(EMPIRICAL, lambda c: c.method == "empirical"),
    Rule(SCREENED, lambda c: c.method == "screened" or (c.auto and not c.equations)),
    Rule(ALGORITHM_1, lambda c: c.method == "mcmc"),
    Rule(ALGORITHM_1, lambda c: c.auto and c.smooth and c.tuned, _TUNED),
    Rule(
        SCREENED,
        lambda c: c.open and c.nuts and c.crowded,
        "the covariance has too many entries for the exact sampler",
    ),
    Rule(
        SCREENED,
        lambda c: c.open and c.nuts and c.linear and c.boundary and c.correlated,
        "the exact sampler is slow for singular random slopes with correlated residuals",
    ),
    Rule(
        ROOTS,
        lambda c: c.weighted and (c.linear or ((c.costly or c.latent) and c.open)),
        on_trial=_always,
        hopeless=_hopeless_roots,
    ),
    Rule(GUIDED, lambda c: c.weighted and c.costly and c.open),
    Rule(ALTERNATING, lambda c: c.weighted and c.linear),
    Rule(GUIDED, lambda c: c.weighted and c.latent and c.open, on_trial=lambda c: c.nuts),
    Rule(SCREENED, lambda c: c.weighted and c.latent and c.open),
    Rule(CHAIN, lambda c: c.exact, on_trial=lambda c: c.open and c.without_equations),
    Rule(SCREENED, lambda c: c.exact),
    # What is left is for the method "adjusted".
    Rule(ADJUSTED, lambda c: c.tuned, _TUNED),
    Rule(ADJUSTED, lambda c: c.smooth and not c.costly),
    Rule(SCREENED, lambda c: c.nuts and c.separated and c.latent, "some rows are separated"),
    Rule(ADJUSTED, lambda c: c.separated, "some rows have coefficients to themselves"),
    Rule(SCREENED, lambda c: c.nuts and not c.sufficient, "the estimate does not tell what these data say"),
    Rule(GUIDED, lambda c: c.costly),
    Rule(GUIDED, _always, _STEPS, on_trial=_always),
    Rule(SCREENED, lambda c: c.nuts),
    Rule(ADJUSTED, _always),
)
_TRIED = {ROOTS: "independent draws", CHAIN: "the exact sampler", GUIDED: "guided ABC"}


def first(rules: Sequence[Rule], facts: Any) -> Rule:
    return next(rule for rule in rules if rule.applies(facts))


def sampler_rules(case: Case) -> Iterator[tuple[Rule, bool]]:
    """Those that a fit may come to in turn, each with the reason for that, and whether it is passed over."""
    why = None
    for rule in (each for each in SAMPLERS if each.applies(case)):
        yield rule._replace(why=why or rule.why), bool(hopeless := rule.hopeless(case))
        if not rule.on_trial(case):
            return
        why = hopeless or f"{_TRIED[rule.way]} proved slow"
