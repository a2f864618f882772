// An unknown mean, measured twice with known noise. Each reading has its own name, as pyprob needs.
#include <cmath>
#include <pyprob_like.hpp>

double gaussian() {
  const double mu = ppl::sample(ppl::Normal(1, std::sqrt(5.0)), "mu");
  ppl::observe(ppl::Normal(mu, std::sqrt(2.0)), "y0");
  ppl::observe(ppl::Normal(mu, std::sqrt(2.0)), "y1");
  return mu;
}

int main(int argc, char **argv) { return ppl::main(argc, argv, "gaussian", gaussian); }
