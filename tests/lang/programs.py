"""The example programs, and random first-order ones."""

from pyprob_like import lang
from tests.models import ROOT

EXAMPLES = ROOT / "simulators/lang"
#: The random walk that `tests.exact.kalman` solves. It returns its path.
WALK = lang.Program(
    """
    (defn step [t path]
      (let [x (sample "x" (normal (if (= t 0) 0 (last path)) 1))]
        (observe "y" (normal x 1))
        (append path x)))
    (loop 3 [] step)""",
    name="walk",
)


def example(name, **options):
    return lang.load(EXAMPLES / f"{name}.clj", **options)


class RandomProgram:
    """Writes a first-order program with draws and outputs in its branches, loops, calls and indexed vectors."""

    def __init__(self, random):
        self.random, self.variables = random, 0

    def source(self):
        helper, step = self.number(["a", "b"], 2, calls=False), self.number(["i", "total", "c"], 2, calls=False)
        first, second = self.number([], 3), self.number(["u"], 3)
        return f"""(defn helper [a b] {helper})
            (defn step [i total c] {step})
            (let [u (+ (sample (normal 0 1)) {first}) v {second}] (observe (normal (+ u v) 2) 0.5) [u v])"""

    def number(self, scope, depth, calls=True):
        """An expression whose value is a number."""
        if not depth:
            return self.random.choice([*scope, *scope, "0.5", "-1", "2"])
        self.variables += 1
        name = f"x{self.variables}"
        forms = [
            "(+ N N)",
            "(* N (tanh N))",
            "(max N (- N))",
            "(sample D)",
            "(sample D)",
            "(if T N N)",
            "(if T N N)",
            "(observe (normal N 1.5) 0.3)",
            "(do (observe D 1) N)",
            "(do (observe (flip P) true) N)",
            "(do (factor (- (abs N))) N)",
            "(let [X N] B)",
            "(let [[X _] (sample (dirichlet [2 (+ 1 P)]))] B)",
            "(get [N N N] I)",
            "(first (put [N N 1] I N))",
            "(case I 0 N 1 N 2 N)",
            "(get (if T {:k N} {:k N :other 1}) :k)",
            "(sum (foreach 2 [X [N N]] B))",
            "(sample (uniform [N N]))",
            "(log-prob (normal N 1) N)",
            "((if T + *) N N)",
            *["(helper N N)", "(loop 2 N step N)"] * calls,
        ]
        return self._filled(self.random.choice(forms), name, scope, depth - 1, calls)

    def _filled(self, form, name, scope, depth, calls):
        """Replace each capital letter of a form with an expression of that kind."""

        def one_of(*forms):
            return self._filled(self.random.choice(forms), name, scope, depth, calls)

        kinds = {
            "N": lambda: self.number(scope, depth, calls),
            "X": lambda: name,
            "B": lambda: self.number([*scope, name], depth, calls),
            "P": lambda: one_of("0.3", "(+ 0.5 (* 0.4 (sin N)))"),
            "T": lambda: one_of("(< N N)", "(sample (flip P))", "(and (> N 0) (not (= I 1)))"),
            "I": lambda: one_of("(sample (discrete [1 P 1]))", "(sample (uniform-discrete 0 3))", "1"),
            "D": lambda: one_of(
                "(normal N 1)", "(gamma 2 P)", "(poisson P)", "(binomial 3 P)", "(if T (laplace N 1) (exponential P))"
            ),
        }
        return "".join(kinds[char]() if char in kinds else char for char in form)
