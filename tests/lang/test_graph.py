"""Compiling programs to graphical models."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like import lang
from pyprob_like.lang.gibbs import plan_sweep
from pyprob_like.lang.graph import Densities, value_of
from tests.lang.programs import RandomProgram, example


def parents(graph):
    return {row["vertex"]: row["parents"] for row in graph.describe()}


def draws_by_address(traces):
    return {
        (site.prefix, trace, count): value.tolist()
        for site, column in traces.columns.items()
        if site.kind == "sample"
        for trace, count, value in zip(column.traces, column.counts, column.values, strict=True)
    }


@settings(max_examples=60)
@given(st.randoms(use_true_random=True))
def test_the_graph_and_the_evaluator_have_one_density(random):
    program, size = lang.Program(RandomProgram(random).source()), 12
    graph = program.graph()
    values = graph.sample(size, np.random.default_rng(0))
    traces = graph.traces(values, size)
    replayed = pp.Target(program).replay(traces, seed=0, check=False)
    assert draws_by_address(replayed) == draws_by_address(traces)
    log_joint = replayed.log_likelihood.copy()
    for site, column in replayed.columns.items():
        if site.kind == "sample":
            np.add.at(log_joint, column.traces, column.prior.log_prob(column.values))
    # A draw that is not reached integrates to one.
    densities = Densities(graph.vertices)
    is_reached = [np.broadcast_to(value_of(vertex.guard, values), size) for vertex in densities.vertices]
    assert np.where(is_reached, densities(values, (size,)), 0).sum(axis=0) == pytest.approx(log_joint, rel=1e-9)


def test_gradients_pass_through_branches_matrices_and_densities():
    source = """
    (let [x (sample (normal 0 1)) s (sample (gamma 2 1))]
      (observe (normal (first (first (mat-tanh (mat-mul [[x 1]] [[2] [s]])))) (if (> x 0) (sqrt s) (max s 1))) 0.3)
      (observe (discrete [(exp x) (pow s 2)]) 1)
      (factor (log-prob (poisson (/ s (+ 1 (abs x)))) 2)))"""
    target, points = pp.Target(lang.Program(source)), {"x": np.array([-0.7, 0.4]), "s": np.array([1.5, 0.6])}
    tensors = {name: torch.tensor(values, requires_grad=True) for name, values in points.items()}
    target.log_density(tensors).sum().backward()
    for name, values in points.items():
        above, below = (target.log_density(points | {name: values + step}) for step in (1e-6, -1e-6))
        assert tensors[name].grad.numpy() == pytest.approx((above - below) / 2e-6, rel=1e-4)


def test_partial_evaluation_leaves_only_the_arcs_that_are_needed():
    source = """
    (defn grow [_ path] (append path (sample "x" (normal (last path) 1))))
    (let [state {:path (loop 3 [0] grow) :unused (sample "u" (normal 0 1))}]
      (observe "y" (normal (if (> 2 1) (get (get state :path) 2) (get state :unused)) 1) 0))"""
    expected = {"x[0]": [], "x[1]": ["x[0]"], "x[2]": ["x[1]"], "u": [], "y": ["x[1]"]}
    assert parents(lang.Program(source).graph()) == expected


def test_a_branch_guards_its_outputs():
    source = "(let [z (sample (flip 0.5))] (when z (observe :y (normal 0 1) 2)))"
    assert lang.Program(source).graph().describe()[1]["reached_if"] == "(= (true? z) 1)"


def test_an_update_evaluates_only_its_markov_blanket():
    source = "(loop 200 0 (fn [_ before] (let [x (sample (normal (* 0.5 before) 1))] (observe (normal x 1) 0) x)))"
    updates = {update.block[0].label: update for update in reversed(plan_sweep(lang.Program(source).graph()))}
    assert sorted(vertex.label for vertex in updates["x[7]"].blanket.vertices) == ["observe[7]", "x[8]"]
    assert max(len(update.terms) for update in updates.values()) == 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("geometric", "there is no graph, because this recursion depends on a draw"),
        ("open_universe", "line 5, column 17: there is no graph, because a whole number is needed here"),
        ("synthesis", "there is no graph, because this recursion depends on a draw"),
    ],
)
def test_a_higher_order_program_says_why_it_has_no_graph(name, message):
    with pytest.raises(lang.LanguageError, match=re.escape(message)):
        pp.infer(example(name), method="gibbs")


def test_data_take_the_place_of_written_values_and_of_draws():
    program = lang.Program("(let [x (sample (normal 0 1))] (foreach 3 [] (observe :y (normal x 1) 9)))")
    graph = program.graph({"y": [1, None, 3], "x": 0.5})
    assert [row["value"] for row in graph.describe()] == ["0.5", "1.0", None, "3.0"]
    for data in ({"y": [1, 2]}, {"y": [1, 2, 3, 4]}, {"z": 1}):
        with pytest.raises(pp.ObservationError, match="The observation"):
            program.graph(data)
