"""Repeated measures, time series and meta-analyses from R's packages, beside nlme's and metafor's REML fits.

R supplies the data, which are not kept here.
"""

from typing import NamedTuple

from studies import real_responses


class Case(NamedTuple):
    data: str  # in R
    formula: str
    options: dict[str, str]
    classical: str  # R's call, on the data d

    @property
    def kind(self) -> str:
        return self.options.get("residual", "se").partition("(")[0]


def _ar1(data: str, fixed: str, time: str, group: str = "", random: str = "", law: str = "corAR1") -> Case:
    form = f"{time} | {group}" if group else time
    call = f"gls({fixed}, d"
    if random:
        call = f"lme({fixed}, d, ~ {random} | {group}, control = list(opt = 'optim')"
    formula = f"{fixed} + ({random} | {group})" if random else fixed
    start = "0.5, " * (law == "corAR1")
    return Case(
        data, formula, {"residual": f"ar1({form})"}, f"nlme::{call}, nlme::{law}({start}form = ~ {form}))"
    )


def _series(name: str, fixed: str) -> Case:
    return _ar1(f"data.frame(y = c({name}), t = seq_along({name}))", fixed, "t")


def _visits(data: str, fixed: str, visit: str, group: str) -> Case:
    correlation = f"nlme::corSymm(form = ~ as.integer(factor({visit})) | {group})"
    control = "control = list(opt = 'optim', msMaxIter = 5000)"
    call = f"nlme::gls({fixed}, d, {correlation}, nlme::varIdent(form = ~ 1 | {visit}), {control})"
    return Case(data, fixed, {"residual": f"unstructured({visit} | {group})"}, call)


def _meta(name: str, right: str = "1", outer: str = "", effect: str = "") -> Case:
    data = f"metafor::escalc({effect}, data = metadat::dat.{name})" if effect else f"metadat::dat.{name}"
    random = f"{outer} / id" if outer else "id"
    call = f"metafor::rma.mv(yi ~ {right}, vi, random = ~ 1 | {random}, data = d)"
    return Case(
        f"transform(data.frame({data}), id = seq_along(yi))",
        f"yi ~ {right} + (1 | {random})",
        {"se": "sqrt(vi)"},
        call,
    )


_TABLE = '"OR", ai = ai, n1i = n1i, ci = ci, n2i = n2i'
CASES = {
    "Milk": _ar1("nlme::Milk", "protein ~ Diet + log(Time)", "Time", "Cow"),
    "BodyWeight": _ar1("nlme::BodyWeight", "weight ~ Time + factor(Diet)", "Time", "Rat", "Time", "corCAR1"),
    "sleepstudy": _ar1("lme4::sleepstudy", "Reaction ~ Days", "Days", "Subject", "Days"),
    "Sitka": _ar1(
        "transform(MASS::Sitka, t = Time / 30)", "size ~ t + I(t^2) + treat", "t", "tree", law="corCAR1"
    ),
    "pbcseq": _ar1(
        "transform(survival::pbcseq, t = day / 365)", "albumin ~ t + trt", "t", "id", "1", "corCAR1"
    ),
    "LakeHuron": _series("LakeHuron", "y ~ t"),
    "Nile": _series("Nile", "y ~ I(t > 28)"),
    "treering": _series("treering", "y ~ t")._replace(data="data.frame(y = treering[1:1500], t = 1:1500)"),
    "Orthodont": _visits("nlme::Orthodont", "distance ~ age + Sex", "age", "Subject"),
    "Oxboys": _visits("nlme::Oxboys", "height ~ factor(Occasion)", "Occasion", "Subject"),
    "ChickWeight": _visits(
        "subset(ChickWeight, Time %% 4 == 2)", "log(weight) ~ factor(Time) + factor(Diet)", "Time", "Chick"
    ),
    "OBrienKaiser": _visits(
        'subset(carData::OBrienKaiserLong, phase == "post")', "score ~ factor(hour) + gender", "hour", "id"
    ),
    "raudenbush1985": _meta("raudenbush1985", "weeks"),
    "hackshaw1998": _meta("hackshaw1998"),
    "bangertdrowns2004": _meta("bangertdrowns2004"),
    "li2007": _meta("li2007", effect=_TABLE),
    "normand1999": _meta(
        "normand1999", effect='"MD", m1i = m1i, sd1i = sd1i, n1i = n1i, m2i = m2i, sd2i = sd2i, n2i = n2i'
    ),
    "konstantopoulos2011": _meta("konstantopoulos2011", outer="district"),
    "assink2016": _meta("assink2016", outer="study"),
}


def main() -> None:
    real_responses.main(CASES, __doc__)


if __name__ == "__main__":
    main()
