"""The paper's tables, and those of its figures that are quick to check."""

import json

import pytest

from paper_repro import experiments, tables

from .problems import mostly_exhaustive, shared


def _assert_all_hold(claims, count):
    assert [str(claim) for claim in claims if not claim.holds] == []
    assert len(claims) == count


@pytest.mark.parametrize(("number", "count"), mostly_exhaustive((1, 12), (2, 15), (3, 15)))
def test_convergence_tables(number, count):
    _assert_all_hold(tables.convergence(number), count)


@pytest.mark.parametrize("number", mostly_exhaustive(1, 2, 3))
def test_convergence_tables_against_the_reference_file(number):
    entries = json.loads(shared("paper_values.json").read_text())[f"table{number}"]
    table = tables.TABLES[number]
    for entry in entries:
        halvings = (entry["nu"] // table.steps).bit_length() - 1
        ours = tables.differences(table, entry["k"], entry["s"])[halvings]
        assert abs(ours - entry["printed"]) <= entry["atol"]


@pytest.mark.exhaustive
def test_table_4():
    _assert_all_hold(tables.locked_orbit(), 40)


@pytest.mark.exhaustive
def test_rotations_of_the_pendulum():
    held = {m: experiments.pendulum(*m) for m in [(2, 2), (10, 2), experiments.SPECTRAL]}
    delayed = {m: experiments.delayed_pendulum(*m) for m in [(2, 2), (10, 2)]}
    _assert_all_hold(experiments.pendulum_claims(held, delayed), 7)


@pytest.mark.exhaustive
def test_only_the_conserving_methods_lock():
    runs = {(k, 2): experiments.cassini(k, 2) for k in (2, 4, 10)}
    _assert_all_hold(experiments.cassini_claims(runs), 7)
