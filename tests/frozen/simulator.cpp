// The simulator behind the recordings of the protocol. Usage: simulator [--fibers] ADDRESS
#include <pyprob_like.hpp>

bool fails;

std::vector<double> run() {
  const double k = ppl::sample(ppl::Categorical({1, 2, 3}), "k");
  const auto x = ppl::sample_array(ppl::Normal({k, 0}, 1), "x");
  ppl::observe(ppl::Normal(x, 0.3), "y");
  ppl::factor(-k);
  const double noise = ppl::sample(ppl::Uniform(0, 1), "noise", false);
  if (fails && noise > 0.7) throw std::runtime_error("too much noise");
  ppl::observe_value(ppl::Poisson(2), 1, "written");
  ppl::tag(ppl::observed(ppl::Normal(noise, 1), "z"), "echo");
  return x;
}

int main(int argc, char **argv) {
  fails = std::string(argv[1]) != "--fibers";
  return ppl::main(argc, argv, "frozen", run, fails ? ppl::Executions::forked : ppl::Executions::fibers);
}
