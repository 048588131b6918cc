"""The table of equations and samplers, and what results say of it."""

import itertools

import pytest

import robabc_jax as rabc
from robabc_jax import route
from robabc_jax.formula.builders import model_from_design
from robabc_jax.formula.designs import build_design
from robabc_jax.models.designs.padding import for_a_batch
from robabc_jax.samplers.methods import METHODS
from tests.batch_inputs import LINE, ROOT, lines
from tests.support import CLASSICAL, ERGO, PAPER_PRIORS


def cases():
    flags = [name for name, default in route.Case._field_defaults.items() if isinstance(default, bool)]
    requests = [(method, None, None) for method in ("auto", *METHODS)] + [
        ("auto", 0, None),
        ("auto", 1, None),
        ("auto", None, 0.1),
    ]
    for request, *values in itertools.product(requests, *[(False, True)] * len(flags)):
        yield route.Case(*request, **dict(zip(flags, values, strict=True)))


def test_every_case_ends_in_a_sampler_of_the_method_asked_for_and_every_rule_serves():
    used = set()
    for case in cases():
        rules, passed_over = zip(*route.sampler_rules(case), strict=True)
        assert not rules[-1].on_trial(case) and not passed_over[-1], case
        assert case.auto or {rule.way.method for rule in rules} == {case.method}, case
        assert all(rule.why for rule in rules[1:])
        used |= {rule.applies for rule in rules}
    assert used == {rule.applies for rule in route.SAMPLERS}


def test_the_manual_names_every_way():
    manual = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    ways = {rule.way for rule in (*route.FOR_A_FORMULA, *route.FOR_NUMPYRO, *route.SAMPLERS)}
    assert [way.title for way in ways if f"| {way.title} |" not in manual] == []


def test_a_result_tells_its_route_also_in_a_batch_and_once_stored(tmp_path):
    data = rabc.dataset("ergoStool")
    data["centred"] = data["effort"] - data.groupby("Subject")["effort"].transform("mean")
    posterior = rabc.fit(ERGO.replace("effort", "centred"), data, **PAPER_PRIORS, **CLASSICAL)
    expected = {
        "equations": "robust REML II",
        "sampler": "alternating chain, because the estimate lies on the boundary",
    }
    posterior.save(tmp_path / "fit.nc")
    loaded = rabc.load(tmp_path / "fit.nc")
    assert posterior.route == loaded.route == loaded.to_dict()["route"] == expected
    assert loaded.method == "exact" and all(words in str(loaded) for words in expected.values())
    assert loaded.estimate.route == {"equations": "robust REML II"}

    rabc.batch(LINE, lines(), by="group", out=tmp_path / "fits", draws=False, ess=400)
    usual = {"equations": "Huber's proposal 2", "sampler": "exact sampler, with independent draws"}
    assert rabc.Batch.load(tmp_path / "fits").routes == dict.fromkeys("abcdef", usual)


def test_padding_does_not_decide_the_equations(monkeypatch):
    from robabc_jax.formula import builders

    def stop(*_):
        raise StopIteration

    monkeypatch.setattr(route, "_WORTH_BACKFITTING", 5)
    monkeypatch.setitem(builders._BUILDERS, route.BACKFITTING, (stop, {}, ()))
    design = build_design("diameter ~ (1 | plate) + (1 | sample)", rabc.dataset("Penicillin"))
    for pad in (None, for_a_batch(0)):
        with pytest.raises(StopIteration):
            model_from_design(design, pad=pad)
        assert model_from_design(design, pad=pad, guard=False).specification.equations == "robust REML II"
