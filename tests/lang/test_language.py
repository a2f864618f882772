"""Reading, desugaring and evaluating programs."""

import math
import pickle
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like import lang
from pyprob_like.lang import desugaring, errors, evaluator
from pyprob_like.lang.distributions import DISTRIBUTIONS
from pyprob_like.lang.primitives import PRIMITIVES
from pyprob_like.lang.values import Vector
from tests.lang.programs import EXAMPLES


def value(source):
    return lang.Program(source)()


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("[1. -2e1 0.25 .5, :key nil true] ; a comment", [1.0, -20.0, 0.25, 0.5, "key", None, True]),
        (r'(str "a\"b" 1 [2 :c])', 'a"b1[2 "c"]'),
        ("(+ 1 2).\n", 3),
        ("[(- 5) (- 5 1 1) (/ 1 4) (/ 1 0) (mod -1 3) (pow 2 3) (max 1 3 2)]", [-5, 3, 0.25, math.inf, 2, 8, 3]),
        ("[(< 1 2 2) (<= 1 2 2) (= [1 {:a 2}] '(1.0 {:a 2})) (not= :a :b)]", [False, True, True, True]),
        ("[(if 0 1 2) (if [] 1 2) (if nil 1) (and 1 2) (or nil 3) (when true 1 2)]", [2, 1, None, 2, 3, 2]),
        ("[(cond false 1 true 2) (case 'b a 1 b 2) (case 9 0 1 7)]", [2, 2, 7]),
        ("(let [x 1 x (+ x 1) [a [b _]] [x [3 4]] count 5] [x a b count])", [2, 2, 3, 5]),
        ("(let [v [1 2 3]] [(put v 0 9) (remove v 1) (append v 4) v])", [[9, 2, 3], [1, 3], [1, 2, 3, 4], [1, 2, 3]]),
        ("[(conj [1] 2) (conj '(1) 2) (prepend [1] 0) (rest []) (last [1 2])]", [[1, 2], [2, 1], [0, 1], [], 2]),
        ("(let [m {:a 1}] [(put m :b 2) (remove m :a) (get m :c) m])", [{"a": 1, "b": 2}, {}, None, {"a": 1}]),
        ("(foreach 2 [a [1 2 3] b (range 5 9)] (* a b))", [5, 12]),
        ("(defn add [i total c] (+ total (* i c))) (loop 4 100 add 2)", 112),
        ("(reduce + 0 (filter (fn [x] (> x 1)) (map inc [0 1 2])))", 5),
        ("(map * [1 2 3] [4 5])", [4, 10]),
        ("(defn map [a b c] (+ a b c)) (map 1 2 3)", 6),
        ("(defn adder [n] (fn [x] (+ x n))) (let [n 100] ((adder 1) 2))", 3),
        ("(defn even [n] (or (= n 0) (odd (dec n)))) (defn odd [n] (and (> n 0) (even (dec n)))) (even 7)", False),
        ("(defn twice [x] (* 2 x)) ((eval (list 'fn '[x] (list + 1 '(twice x)))) 4)", 9),
        ("(mat-add (mat-mul [[1 2]] (mat-transpose [[3 4] [5 6]])) (mat-repmat [[1]] 1 2))", [[12, 18]]),
        ("(log-prob (discrete [1 3]) 1)", pytest.approx(math.log(0.75))),
        (
            "[(sample (dirac 2.5)) (sample (flip 1)) (sample (bernoulli 1)) (sample (uniform [:a]))]",
            [2.5, True, 1, "a"],
        ),
    ],
)
def test_the_value_of_a_program(source, expected):
    assert value(source) == expected


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("(+ 1\n  (* 2 3)", "line 1, column 1: this ( is never closed"),
        ("(let [x 1)\n x)", "line 1, column 10: this ) cannot close the [ at line 1, column 6"),
        ('"two\nlines" 1x', "line 2, column 8: '1x' is neither a number nor a name"),
        ("(let [mean 1]\r\n\t(normal maen 1))", "line 2, column 10: maen is not defined. Did you mean 'mean'?"),
        ("(normal 1)", "line 1, column 1: normal takes 2 arguments, and is given 1"),
        ("(foreach 2 x x)", "line 1, column 1: foreach is written (foreach count [name sequence ...] body)"),
        ("1 2", "line 1, column 3: a program has one expression"),
        ("(let [f (fn [x] x)]\n (f 1 2))", "line 2, column 2: fn takes 1 argument, and is given 2"),
        ("[1\n (foreach 3 [x [1 2]] x)]", "line 2, column 2: there is no element 2 in [1 2]"),
        ("(get 0 -2)", "line 1, column 1: a vector or a list is needed here, and not 0"),
        ("[(map 3 [1])]", "line 1, column 3: a function is needed here, and not 3"),
        ("(sample\n 3)", "line 1, column 1: a distribution is needed here, and not 3"),
        ("(case 5 0 1)", "line 1, column 1: case has no clause for 5"),
        ("(let [x 1] (eval 'x))", "line 1, column 12: x is not defined"),
        ('(slurp "data.csv")', "line 1, column 2: slurp is not defined"),
        ("(eval '(__import__ :os))", "line 1, column 1: __import__ is not defined"),
    ],
)
def test_an_error_gives_its_place(source, message):
    with pytest.raises(lang.LanguageError, match=re.escape(f"program, {message}")):
        value(source)


def test_a_failure_in_a_batch_gives_its_place_and_follows_the_policy():
    source = "(let [x (sample (normal 0 1))]\n  (observe (normal 0 x) 1)\n  (get [1] (floor x)))"
    with pytest.raises(pp.SimulatorError, match=r"scale.*line 2, column 3"):
        pp.Target(lang.Program(source)).generate(1, given={"x": -1.0})
    with pytest.warns(pp.InferenceWarning, match="failed"):
        traces = pp.simulate(lang.Program(source, on_failure="discard"), 50, seed=0)
    assert np.array_equal(traces.finished, (traces["x"] > 0) & (traces["x"] < 1))


def test_recursion_needs_no_stack_of_pythons():
    assert value("(defn depth [n] (if (= n 0) 0 (+ 1 (depth (- n 1))))) (depth 30000)") == 30_000


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("(" * 500, "nested more than 100 deep"),
        ("'" * 500, "nested more than 100 deep"),
        (f"(and {'1 ' * 500})", "nested more than 100 deep"),
        ("1" + " " * 1_000_000, "at most 1,000,000 characters"),
        ("(defn f [] (+ 1 (f))) (f)", "calls are nested more than 1,000 deep"),
        ("(defn f [] (f)) (f)", "line 1, column 12: the program takes more than 1,000,000 steps"),
        ("(defn f [] (eval '(f))) (f)", "steps"),
        ("(let [v (range 1000)] (loop 5000 0 (fn [_ x] (sum v))))", "steps"),
        ("(range 1e15)", "more than 100,000 elements"),
        ("(loop 60 [1] (fn [_ v] (concat v v)))", "more than 100,000 elements"),
        ("(loop 60 [1] (fn [_ v] [v v]))", "more than 100,000 elements"),
        ("(loop 60 :a (fn [_ text] (str text text)))", "more than 100,000 elements"),
        ("(let [m (mat-repmat [[1]] 300 300)] (mat-mul m m))", "more than 100,000 elements"),
        ("(loop 500 [] (fn [_ v] [v]))", "nested more than 100 deep"),
    ],
    ids=lambda text: text[:40],
)
def test_a_limit_is_an_error_under_either_policy(source, message, monkeypatch):
    monkeypatch.setattr(evaluator, "MOST_STEPS", 150_000)
    monkeypatch.setattr(evaluator, "DEEPEST_RECURSION", 1000)
    with pytest.raises(pp.SimulatorError, match=message):
        pp.simulate(lang.Program(source, on_failure="discard"), 1000, seed=0)


@given(st.integers(0, 200), st.lists(st.tuples(st.sampled_from(["appended", "prepended", "rest"]), st.integers(1, 80))))
def test_a_vector_acts_as_a_list_does_and_never_changes(length, changes):
    errors.allowance.steps = errors.MOST_STEPS
    history = [(Vector(range(length)), list(range(length)))]
    for change, times in changes[:8]:
        vector, plain = history[-1]
        for element in range(times):
            vector = vector.rest() if change == "rest" else getattr(vector, change)(element)
            plain = {"appended": [*plain, element], "prepended": [element, *plain], "rest": plain[1:]}[change]
        history.append((vector, plain))
    for vector, plain in history:
        assert list(vector) == [vector[i] for i in range(len(vector))] == plain


def test_draws_take_the_names_of_their_variables_and_addresses_follow_calls():
    source = """
    (defn noise [] (sample (normal 0 1)))
    (defn count-down [n] (when (> n 0) (sample (flip 0.5)) (count-down (dec n))))
    (let [mu (sample (normal 0 1))
          xs (repeatedly (sample (uniform-discrete 2 3)) (fn [] (sample (normal 0 1))))
          y (sample (normal 0 1))]
      (sample "named" (normal (+ (noise) (noise)) 1))
      (count-down 30)
      (observe "y" (normal y 1)))"""
    traces = pp.simulate(lang.Program(source), 4, seed=0)
    visits = {site.label: len(column.values) // 4 for site, column in traces.columns.items()}
    assert visits == {
        "mu": 1,
        "sample#3": 1,
        "xs": 2,
        "sample#4": 1,
        "noise/sample": 1,
        "noise#2/sample": 1,
        "named": 1,
        "count-down#2/sample#2": 30,
        "y": 1,
    }


def test_forks_share_their_past_and_not_their_future():
    source = "(loop 3 [] (fn [_ path] (let [x (sample (normal 0 1))] (observe (normal x 1) 0) (append path x))))"
    target = pp.Target(pickle.loads(pickle.dumps(lang.Program(source))))
    with target.particles(8, seed=0) as particles:
        particles.advance()
        particles.fork(np.zeros(8, dtype=int))
        traces = particles.finish()
    assert np.array_equal(traces.results, traces["x"])
    assert [len(set(step)) for step in traces["x"].T] == [1, 8, 8]
    assert target.statistics.executions == 8


def test_files(tmp_path):
    (tmp_path / "windows.clj").write_bytes("; μ\r\n(let [μ 2]\r\n  μ)\r\n".encode("utf-8-sig"))
    assert lang.load(tmp_path / "windows.clj")() == 2
    (tmp_path / "wide.clj").write_bytes("(+ 1 2)".encode("utf-16"))
    with pytest.raises(lang.LanguageError, match=r"wide\.clj: the file is not text in UTF-8"):
        lang.load(tmp_path / "wide.clj")


def run_or_refuse(source):
    """Any error but one of ours fails the test. One about the text must say where."""
    try:
        program = lang.Program(source)
    except lang.LanguageError as error:
        assert 1 <= error.place.line <= source.count("\n") + 1  # noqa: PT017
        return
    with suppress(pp.SimulatorError, pp.ObservationError):
        pp.simulate(program, 2, seed=0)
    with suppress(lang.LanguageError):
        repr(program.graph())


@settings(max_examples=200)
@given(st.text() | st.text("()[]{}'\"\\;:. \n1e-/x"))
def test_any_text_gives_a_program_or_a_clear_error(text):
    run_or_refuse(text)


@settings(max_examples=100)
@given(st.sampled_from(sorted(EXAMPLES.glob("*.clj"))), st.randoms(use_true_random=False))
def test_so_does_any_slip_in_an_example(path, random):
    tokens = re.findall(r"[^\s()\[\]]+|\S", re.sub(";.*", "", path.read_text()))
    words = [position for position, token in enumerate(tokens) if token not in "()[]"]
    tokens[random.choice(words)] = random.choice(["", "nil", "[]", "-1", *tokens])
    run_or_refuse(" ".join(tokens))


ATOMS = ["0", "1", "-2", "0.5", "1e308", "(/ 0 0)", "(/ 1 0)", "nil", "true", ":a", "'q", "x", "k", "+", "[]", "[x k]"]
ATOMS += ["[1 2]", "[[1 x]]", "{:a x}", "(normal x 1)", "(dirichlet [1 1])", "(fn [a] a)", "(if (> x 0) :a [1])"]
HEADS = sorted({*PRIMITIVES, *DISTRIBUTIONS, *desugaring._SYNTAX, *desugaring._PRELUDE_FORMS})


def random_form(random, depth):
    if not depth or random.random() < 0.4:
        return random.choice(ATOMS)
    parts = [random_form(random, depth - 1) for _ in range(random.choice([1, 1, 2, 2, 3]))]
    return f"({random.choice([*HEADS, *['sample', 'observe'] * 8])} {' '.join(parts)})"


@settings(max_examples=300)
@given(st.randoms(use_true_random=True))
def test_so_does_any_form_with_any_arguments(random):
    run_or_refuse(f"(let [x (sample (normal 0 1)) k (sample (discrete [1 1]))] {random_form(random, 2)})")
