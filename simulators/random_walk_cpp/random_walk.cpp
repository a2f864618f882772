// The random walk of ../random_walk, whose observations and networks fit it too.
// Usage: random_walk STEPS [ADDRESS]
#include <cstdlib>
#include <pyprob_like.hpp>

double walk(int steps) {
  double x = 0;
  for (int step = 0; step < steps; ++step) {
    x = ppl::sample(ppl::Normal(0.9 * x, 1), "x");
    ppl::observe(ppl::Normal(x, 0.3), "y");
  }
  return x;
}

int main(int argc, char **argv) {
  const int steps = argc > 1 ? std::atoi(argv[1]) : 100;
  return ppl::main(argc, argv, "random_walk", [=] { return walk(steps); });
}
