// The diffusion of measure_noise.py. Usage: noise plain RUNS, or noise fibers|forked ADDRESS
#include <cstdio>
#include <pyprob_like.hpp>

template <class Generator>
double diffuse(Generator &rng, double rate) {
  std::normal_distribution<double> step(0, 0.1);
  double level = 0;
  for (int t = 0; t < 100'000; ++t) level += step(rng) - 0.01 * rate * level;
  return level;
}

void model() {
  ppl::Random rng;
  ppl::observe(ppl::Normal(diffuse(rng, ppl::sample(ppl::Uniform(0, 1), "parameter")), 1), "y");
}

int main(int argc, char **argv) {
  const std::string mode = argv[1];
  if (mode != "plain")
    return ppl::main(argc, argv, "noise", model, mode == "fibers" ? ppl::Executions::fibers : ppl::Executions::forked);
  std::mt19937_64 rng;
  for (int run = std::stoi(argv[2]); run > 0; --run)
    std::printf("%g\n", diffuse(rng, std::uniform_real_distribution<double>()(rng)));
}
