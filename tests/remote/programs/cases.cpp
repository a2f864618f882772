// Simulators for the tests. Usage: cases MODEL [--fibers] [ADDRESS]
#include <unistd.h>

#include <cmath>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <map>
#include <numeric>
#include <pyprob_like.hpp>
#include <random>
#include <set>
#include <thread>

using namespace ppl;
using Numbers = std::vector<double>;

static double global = 0;
static std::FILE *input;
static int alive = 0;
struct Resource {
  Resource() { ++alive; }
  ~Resource() { --alive; }
};

static Numbers g(const char *name, bool control) {
  const double mu = sample(Normal(0, 1), name, control);
  observe(Normal(mu, 1), "y");
  return {mu};
}

// t ~ Uniform(0, 1), with trouble above `from`.
template <class Trouble>
static Numbers troubled(double from, Trouble trouble) {
  const double t = sample(Uniform(0, 1), "t");
  if (t >= from) trouble();
  observe(Normal(0, 1), "y");
  return {t};
}

static Numbers families() {
  const auto real = [](const Real &dist) { return sample(dist, dist.family); };
  const auto whole = [](const Whole &dist) { return double(sample(dist, dist.family)); };
  return {real(Normal(1.5, 2)),
          real(Uniform(-1, 3)),
          whole(Categorical({2, 0, 5, 3})),
          whole(Poisson(3.5)),
          whole(Bernoulli(0.3)),
          real(Beta(2, 5)),
          real(Exponential(4)),
          real(Gamma(3, 2)),
          real(LogNormal(0.5, 0.8)),
          whole(Binomial(20, 0.3)),
          real(Weibull(2, 1.5)),
          real(TruncatedNormal(0.4, 0.5, 0)),
          real(HalfNormal(2)),
          real(Cauchy(1, 2)),
          real(HalfCauchy(2)),
          real(StudentT(3, 1, 2)),
          real(Laplace(1, 2)),
          whole(NegativeBinomial(2.5, 0.7)),
          whole(Geometric(0.2)),
          whole(DiscreteUniform(-2, 9))};
}

// Draws or outputs of the families that are vectors or have components. test_families.py has their twins.
static Numbers compound(bool as_outputs) {
  const auto state = [&](const auto &dist, const char *name) {
    as_outputs ? observe(dist, name) : void(sample_array(dist, name));
  };
  const Array matrix(Numbers{2, 1, 0.5, 1, 3, -1, 0.5, -1, 1}, {3, 3}), lower(Numbers{1, 0, -2, 0.5}, {2, 2});
  state(VonMises(3, 4), "angle"), state(VonMises(0, 0.5), "wide_angle");
  state(MultivariateNormal({1, 2, 3}, matrix), "covariance");
  state(Real{"MultivariateNormal", "precision_matrix loc", {matrix, Numbers{1, 2, 3}}}, "precision");
  state(Real{"MultivariateNormal", "loc scale_tril", {Numbers{1, 2}, lower}}, "cholesky");
  state(Dirichlet(Array(Numbers{1, 2, 3, 0.5, 4, 4}, {2, 3})), "shares");
  state(Multinomial({5, 20}, {1, 0, 3, 2}), "counts");
  state(Mixture({Normal({-3, 0}, 1), Beta(2, 5), Truncated(Gamma(3, 2), 2)}, {1, 2, 3}), "mixture");
  state(Mixture({Dirichlet({1, 5}), Dirichlet({5, 2})}, {1, 2}), "vectors");
  state(Truncated(Poisson(1), 1, 3), "truncated");
  state(Censored(Mixture({Normal(0, 1), Normal(3, 1)}, {1, 1}), 0, 3), "censored");
  return {};
}

static Numbers compound_in_c() {
  const double loc[] = {1, 2, 3}, matrix[] = {2, 1, 0.5, 1, 3, -1, 0.5, -1, 1}, probs[] = {1, 1};
  const ppl_dist normals[] = {ppl_normal(0, 1), ppl_normal(3, 1)}, both = ppl_mixture(normals, probs, 2);
  const ppl_dist poisson = ppl_poisson(1);
  ppl_observe(ppl_von_mises(3, 4), "angle");
  ppl_observe(ppl_multivariate_normal(loc, matrix, 3), "covariance");
  ppl_observe(ppl_dirichlet(loc, 3), "one_share");
  ppl_observe(ppl_multinomial(5, loc, 3), "one_count");
  ppl_observe(ppl_truncated(&poisson, 1, 3), "truncated");
  ppl_observe(ppl_censored(&both, 0, 3), "censored");
  double x;
  const ppl_site loop = ppl_rejection();
  do x = ppl_sample(ppl_normal(0, 1), "x");
  while (ppl_retry(loop, x > 0));
  return {x};
}

// The model of simulators/regression, with a statement for each reading.
template <class Source>
static Numbers line(Source source) {
  const Numbers x = covariate_array(source, "x");
  const double intercept = sample(Normal(0, 2), "intercept"), slope = sample(Normal(0, 1), "slope");
  for (double input : x) observe(Normal(intercept + slope * input, 0.5), "y");
  return {};
}

template <class Generator>
static Numbers draw_inputs(Generator &rng) {
  Numbers x(std::uniform_int_distribution<size_t>(2, 5)(rng));
  for (double &input : x) input = std::uniform_real_distribution<>(-1, 1)(rng);
  return x;
}

static Numbers designs() {
  const double dose = covariate({1, 2.5}, "dose"), age = covariate(Uniform(20, 60), "age");
  const std::string arm = covariate_category({"placebo", "high dose"}, "arm");
  const Numbers times = covariate_array({{}, {1}, {1, 2}}, "times");
  const Numbers volumes = covariate_array({{}, {10}, {10, 20}}, "volumes");
  std::vector<int32_t> shape;
  const Numbers grid = covariate_array(Normal(Array(Numbers(2), {1, 2}), 1), "grid", &shape);
  observe(Normal(sample(Normal(0, 1), "mu"), 1), "y");
  return {dose, age, double(arm.size()), double(times.size()), double(volumes.size()), double(shape[0]), grid[1]};
}

static const std::map<std::string, Numbers (*)()> models = {
    {"g", [] { return g("mu", true); }},
    {"unnamed", [] { return g("", true); }},
    {"uncontrolled", [] { return g("mu", false); }},
    {"unnamed_uncontrolled", [] { return g("", false); }},
    {"families", families},
    {"line", [] { return line(draw_inputs<std::mt19937_64>); }},
    {"line_by_chance",
     [] {
       std::random_device device;
       return line(std::vector<Numbers>{draw_inputs(device)});
     }},
    {"designs", designs},
    {"compound_outputs", [] { return compound(true); }},
    {"compound_in_c", compound_in_c},
    {"many_compounds",
     [] {
       for (int i = 0; i < 2000; ++i) compound(false);
       return Numbers{};
     }},
    {"uneven_mixture", [] { return Numbers{sample(Mixture({Normal(0, 1), Normal(1, 1)}, {1, 2, 3}), "x")}; }},
    {"positive",
     [] {
       const double x = rejection([] { return sample(Normal(0, 1), "x"); }, [](double x) { return x > 0; });
       observe(Normal(x, 1), "y");
       return Numbers{x};
     }},
    {"in_c",
     [] {
       const char *const arms[] = {"placebo", "high dose"};
       const double usual[] = {1, 2}, age = ppl_covariate(ppl_uniform(20, 60), "age");
       const ppl_array times = ppl_covariate_array(ppl_vector(usual, 2), "times");
       const double arm = ppl_covariate_category(arms, 2, "arm");
       return Numbers{age, arm, times.data[times.shape[0] - 1]};
     }},
    {"late_input",
     [] {
       Numbers path;
       while (path.size() < 3) {
         const Numbers pushes = covariate_array(draw_inputs<std::mt19937_64>, "pushes");
         const double loc = std::accumulate(pushes.begin(), pushes.end(), path.empty() ? 0 : path.back());
         path.push_back(sample(Normal(loc, 1), "x"));
         observe(Normal(path.back(), 1), "y");
       }
       return path;
     }},
    {"no_noise",
     [] {
       const double x = sample(Uniform(0, 4), "x");
       observe(ExactCount(std::floor(x)), "whole"), observe(Exact(x, 0.5), "near"), observe(Exact(x), "real");
       return Numbers{x};
     }},
    {"many_families",
     [] {
       for (int i = 0; i < 4000; ++i) {
         families();
         sample(TruncatedNormal(0, 1, 50, 51), "far"), sample(TruncatedNormal(0, 1, -0.2, 0.3), "narrow");
         sample(NegativeBinomialMean(0.3, 2000), "mean"),
             sample_array(Normal(Array(Numbers{0, 100}, {2, 1}), {1, 2, 3}), "grid");
       }
       return Numbers{};
     }},
    {"call_sites",
     [] {
       const double a = sample(Normal(0, 1));
       const double b = sample(Normal(0, 1));
       return Numbers{a, b, sample(Normal(0, 1), Site("c").at("elsewhere"))};
     }},
    {"arrays",
     [] {
       const Numbers x = sample_array(Normal(Array(Numbers{0, 10}, {2, 1}), {1, 1, 1}), "x");
       observe(Normal(Array(x, {2, 3}), 1), "y");
       observe_value(Normal({x[0], x[0]}, 1), {2, NAN}, "written");
       tag({x[0], x[5]}, "corners");
       factor(-1.5);
       return x;
     }},
    {"large",
     [] {
       const Numbers x = sample_array(Normal(Numbers(100000), 1), "x");
       return Numbers{x.front(), x.back()};
     }},
    {"feedback",
     [] {
       const double mu = sample(Normal(0, 1), "mu"), first = observed(Normal(mu, 1), "y");
       observe(Normal(mu + first, 1), "y");
       return Numbers{first};
     }},
    {"global",
     [] {
       global = sample(Normal(0, 1), "mu");
       sample(Normal(0, 1), "pause");
       observe(Normal(global, 1), "y");
       return Numbers{global};
     }},
    {"walk",
     [] {
       Numbers path;
       while (path.size() < 3) {
         path.push_back(sample(Normal(path.empty() ? 0 : path.back(), 1), "x"));
         observe(Normal(path.back(), 1), "y");
       }
       return path;
     }},
    {"late_start",
     [] {
       const bool is_late = sample(Normal(0, 1), "u") > 1.2;
       if (is_late) observe(Normal(0, 1), "y");
       for (int t = is_late; t < 3; ++t) observe(Normal(sample(Normal(0, 1), "x"), 1), "y");
       return Numbers{1.0 * is_late};
     }},
    {"long_line",
     [] {
       Numbers path;
       double total = 0;
       while (path.size() < 40) {
         path.push_back(sample(Normal(0, 1), "x"));
         total += path.back(), global += path.back();
       }
       // Both the stack and the heap must still be able to grow.
       volatile char deep[2 << 20];
       for (size_t i = sizeof deep; i > 0; i -= 1024) deep[i - 1] = 1;
       const std::vector<Numbers> wide(2000, Numbers(200, deep[1023]));
       path.insert(path.end(), {total * wide.back().back(), global});
       return path;
     }},
    {"hidden", [] { return Numbers{double(rand()), drand48(), double(std::mt19937_64(seed())())}; }},
    {"seeded",
     [] {
       std::mt19937 engine(seed());
       const double mu = sample(Normal(0, 1), "mu"), noise = std::normal_distribution<>(0, 0.6)(engine);
       observe(Normal(mu + noise, 0.8), "y");
       return Numbers{double(seed() == seed())};
     }},
    {"resource",
     [] {
       const Resource held;
       const double others = alive - 1;
       if (sample(Bernoulli(0.5), "doomed")) factor(-INFINITY);
       sample(Normal(0, 1), "pause");
       return Numbers{others};
     }},
    {"own_generator",
     [] {
       static std::mt19937 engine;
       return Numbers{sample(Normal(0, 1), "x"), double(engine())};
     }},
    {"threaded", [] { return std::thread([] { g("mu", true); }).join(), Numbers{}; }},
    {"guarded",
     [] {
       const double t = sample(Uniform(0, 1), "t");
       if (t > 0.5) factor(-INFINITY), std::abort();
       return Numbers{t};
     }},
    {"unkillable",
     []() noexcept {
       observe(Uniform(0, sample(Uniform(0, 2), "t")), "y");
       return Numbers{sample(Normal(0, 1), "pause")};
     }},
    {"reads",
     [] {
       const double first = std::fgetc(input);
       sample(Normal(0, 1), "pause");
       return Numbers{first, double(std::fgetc(input))};
     }},
    {"noisy_walk",
     [] {
       static Random rng;
       const double drift = sample(Normal(0, 1), "drift");
       double level = 0;
       for (int t = 0; t < 3; ++t) {
         level += drift + 0.6 * rng.normal();
         tag(t, "time");
         level += 0.8 * std::normal_distribution<double>()(rng);
         observe(Normal(level, 1), "y");
       }
       tag(level, "level");
       return Numbers{level};
     }},
    {"noisy_tries",
     [] {
       const double before = ppl_random_normal();
       const double accepted = rejection(ppl_random_normal, [](double x) { return x > 0; });
       return Numbers{before, accepted, ppl_random_normal()};
     }},
    {"noise",
     [] {
       Numbers drawn(40);
       std::generate(drawn.begin(), drawn.begin() + 20, ppl_random_uniform);
       std::generate(drawn.begin() + 20, drawn.end(), ppl_random_normal);
       return drawn;
     }},
    {"waits_for_a_program", [] { return Numbers{double(std::system("exec tail -f /dev/null $TMPDIR/helper"))}; }},
    {"slow", [] { return usleep(30000), g("mu", true); }},
    {"throws", [] { return troubled(0.5, [] { throw std::runtime_error("the solver diverged"); }); }},
    {"invalid", [] { return troubled(0.5, [] { sample(Normal(0, -1), "bad"); }); }},
    {"crashes", [] { return troubled(0.9, [] { std::raise(SIGSEGV); }); }},
    {"exits", [] { return troubled(0, [] { std::puts("out of fuel"), std::exit(3); }); }},
    {"hangs", [] { return troubled(0.98, [] { pause(); }); }},
    {"misuse", [] { return troubled(0, [] { sample(Normal({0, 0}, 1), "pair"); }); }},
    {"endless",
     [] {
       return troubled(0, [] {
         for (;;) sample(Normal(0, 1), "x");
       });
     }},
    {"endless_output",
     [] {
       return troubled(0, [] {
         for (;;) tag(0, "x");
       });
     }},
};

int main(int argc, char **argv) {
  input = std::fopen(argv[0], "r");
  const bool fibers = std::set<std::string>(argv + 1, argv + argc).count("--fibers");
  return ppl::main(argc, argv, argv[1], models.at(argv[1]), fibers ? Executions::fibers : Executions::forked);
}
