// A stochastic epidemic for the counts in ../influenza: each day's infections and recoveries are binomial.
#include <cmath>
#include <pyprob_like.hpp>

constexpr int boys = 763, days = 14;

void epidemic() {
  const double beta = ppl::sample(ppl::TruncatedNormal(2, 1, 0), "beta");
  const double gamma = ppl::sample(ppl::TruncatedNormal(0.4, 0.5, 0), "gamma");
  const double overdispersion = ppl::sample(ppl::Exponential(5), "overdispersion");

  int64_t susceptible = boys - 1, infected = 1;
  for (int day = 0; day < days; ++day) {
    const double risk = 1 - std::exp(-beta * infected / boys);
    const auto infections = ppl::sample(ppl::Binomial(susceptible, risk), "infections");
    const auto recoveries = ppl::sample(ppl::Binomial(infected, 1 - std::exp(-gamma)), "recoveries");
    susceptible -= infections;
    infected += infections - recoveries;
    // Now and then a boy is in bed with something else.
    ppl::observe(ppl::NegativeBinomialMean(1 / overdispersion, infected + 0.1), "in_bed");
  }
  ppl::tag(boys - susceptible, "total_infected");
}

int main(int argc, char **argv) { return ppl::main(argc, argv, "epidemic", epidemic, ppl::Executions::fibers); }
