// The hidden Markov model of ../hmm, whose observations and networks fit it too.
// Usage: hmm [--fibers] [--name-each] [ADDRESS]. With --name-each the readings are y0, y1, ..., as pyprob needs.
#include <pyprob_like.hpp>
#include <set>
#include <string>

constexpr double initial[] = {0.33, 0.33, 0.34};
constexpr double transitions[3][3] = {{0.1, 0.5, 0.4}, {0.2, 0.2, 0.6}, {0.15, 0.15, 0.7}};
constexpr double levels[] = {-1, 1, 0};

double hmm(bool name_each) {
  auto state = ppl::sample(ppl::Categorical(initial), "state");
  for (int step = 0; step < 16; ++step) {
    state = ppl::sample(ppl::Categorical(transitions[state]), "state");
    ppl::observe(ppl::Normal(levels[state], 1), name_each ? "y" + std::to_string(step) : "y");
  }
  return state;
}

int main(int argc, char **argv) {
  const std::set<std::string> flags(argv + 1, argv + argc);
  const bool name_each = flags.count("--name-each");
  const auto executions = flags.count("--fibers") ? ppl::Executions::fibers : ppl::Executions::forked;
  return ppl::main(argc, argv, "hmm", [=] { return hmm(name_each); }, executions);
}
