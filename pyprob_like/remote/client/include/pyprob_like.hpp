// The pyprob-like client for C++17: a thin layer over pyprob_like.h.
#ifndef PYPROB_LIKE_HPP
#define PYPROB_LIKE_HPP

#include <algorithm>
#include <array>
#include <cstdint>
#include <exception>
#include <initializer_list>
#include <iterator>
#include <limits>
#include <memory>
#include <random>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "pyprob_like.h"

namespace ppl {

// A number, or a copy of any range of numbers.
class Array {
 public:
  Array(double value = 0) : view_(ppl_scalar(value)) {}
  Array(std::initializer_list<double> values) : Array(std::vector<double>(values)) {}
  template <class Range, class = decltype(std::begin(std::declval<const Range &>()))>
  Array(const Range &values) : data_(std::begin(values), std::end(values)) {
    view_ = ppl_vector(nullptr, static_cast<int32_t>(data_.size()));
  }
  // Values in row-major order.
  template <class Range>
  Array(const Range &values, std::initializer_list<int32_t> shape) : Array(values) {
    size_t size = 1;
    for (int32_t length : shape) size *= static_cast<size_t>(length);
    if (size != data_.size() || shape.size() < 1 || shape.size() > PPL_MAX_RANK)
      throw std::invalid_argument("the shape of a ppl::Array does not fit its values");
    view_.rank = static_cast<int32_t>(shape.size());
    std::copy(shape.begin(), shape.end(), view_.shape);
  }

  ppl_array view() const {
    ppl_array array = view_;
    array.data = data_.data();
    return array;
  }

 private:
  std::vector<double> data_;
  ppl_array view_;
};

// `Value` is what a draw is: double, or int64_t for counts and categories.
template <class Value>
struct Distribution {
  const char *family;
  const char *names;
  std::array<Array, PPL_MAX_PARAMETERS> parameters;
  // The distributions inside a Mixture, Truncated or Censored, and their views.
  std::shared_ptr<const std::pair<std::vector<Distribution>, std::vector<ppl_dist>>> components = nullptr;

  ppl_dist view() const {
    const ppl_dist dist = {
        family, names, {parameters[0].view(), parameters[1].view(), parameters[2].view(), parameters[3].view()}};
    if (!components) return dist;
    return ppl_with_components(dist, components->second.data(), static_cast<int32_t>(components->second.size()));
  }

  Distribution with_components(std::vector<Distribution> inner) const {
    const auto held = std::make_shared<std::pair<std::vector<Distribution>, std::vector<ppl_dist>>>();
    held->first = std::move(inner);
    for (const Distribution &component : held->first) held->second.push_back(component.view());
    return {family, names, parameters, held};
  }
};
using Real = Distribution<double>;
using Whole = Distribution<int64_t>;

#define PPL_ONE(Type, Family, a) \
  inline Type Family(Array a) { return {#Family, #a, {std::move(a)}}; }
#define PPL_TWO(Type, Family, a, b) \
  inline Type Family(Array a, Array b) { return {#Family, #a " " #b, {std::move(a), std::move(b)}}; }

PPL_TWO(Real, Normal, loc, scale)
PPL_TWO(Real, LogNormal, loc, scale)
PPL_ONE(Real, HalfNormal, scale)
PPL_TWO(Real, Cauchy, loc, scale)
PPL_ONE(Real, HalfCauchy, scale)
PPL_TWO(Real, Laplace, loc, scale)
PPL_TWO(Real, Uniform, low, high)
PPL_TWO(Real, Beta, concentration1, concentration0)
PPL_ONE(Real, Exponential, rate)
PPL_TWO(Real, Gamma, concentration, rate)
PPL_TWO(Real, Weibull, scale, concentration)
PPL_TWO(Real, VonMises, loc, concentration)
PPL_ONE(Whole, Bernoulli, probs)
PPL_ONE(Whole, Categorical, probs)
PPL_ONE(Whole, Poisson, rate)
PPL_TWO(Whole, Binomial, total_count, probs)
PPL_TWO(Whole, NegativeBinomial, total_count, probs)
PPL_ONE(Whole, Geometric, probs)
PPL_TWO(Whole, DiscreteUniform, low, high)
// Vectors, for sample_array. A matrix is Array(values, {rows, columns}).
PPL_TWO(Real, MultivariateNormal, loc, covariance_matrix)
PPL_ONE(Real, Dirichlet, concentration)
PPL_TWO(Whole, Multinomial, total_count, probs)
// Outputs with no noise: real ones, and whole numbers.
PPL_ONE(Real, Exact, value)
PPL_TWO(Real, Exact, value, tolerance)
PPL_ONE(Whole, ExactCount, value)
// The same where NaN means "undefined", as with allow_nan=True. A tolerance of 0.5 matches counts exactly.
PPL_ONE(Real, ExactOrNaN, value)
PPL_TWO(Real, ExactOrNaN, value, tolerance)

#undef PPL_ONE
#undef PPL_TWO

inline Real StudentT(Array df, Array loc = 0.0, Array scale = 1.0) {
  return {"StudentT", "df loc scale", {df, loc, scale}};
}
inline Real TruncatedNormal(Array loc, Array scale, Array low, Array high = std::numeric_limits<double>::infinity()) {
  return {"TruncatedNormal", "loc scale low high", {loc, scale, low, high}};
}
// The variance is mean + mean² / total_count.
inline Whole NegativeBinomialMean(Array total_count, Array mean) {
  return {"NegativeBinomial", "total_count mean", {total_count, mean}};
}
template <class Value>
Distribution<Value> Mixture(std::vector<Distribution<Value>> components, Array probs) {
  return Distribution<Value>{"Mixture", "probs", {probs}}.with_components(std::move(components));
}
template <class Value>
Distribution<Value> Mixture(std::initializer_list<Distribution<Value>> components, Array probs) {
  return Mixture(std::vector<Distribution<Value>>(components), probs);
}
template <class Value>
Distribution<Value> Truncated(Distribution<Value> dist, Array low,
                              Array high = std::numeric_limits<double>::infinity()) {
  return Distribution<Value>{"Truncated", "low high", {low, high}}.with_components({dist});
}
template <class Value>
Distribution<Value> Censored(Distribution<Value> dist, Array low,
                             Array high = std::numeric_limits<double>::infinity()) {
  return Distribution<Value>{"Censored", "low high", {low, high}}.with_components({dist});
}

// A statement's name, if it has one, and its call site. A string converts to it.
class Site {
 public:
  Site(const char *name = "", const char *file = __builtin_FILE(), const char *function = __builtin_FUNCTION(),
       int line = __builtin_LINE())
      : name_(name ? name : ""), file_(file), function_(function), line_(line) {}
  Site(const std::string &name, const char *file = __builtin_FILE(), const char *function = __builtin_FUNCTION(),
       int line = __builtin_LINE())
      : Site(name.c_str(), file, function, line) {}

  // The same, with a prefix of its own.
  Site at(std::string address) const {
    Site site = *this;
    site.address_ = std::move(address);
    return site;
  }
  ppl_site view() const { return {name_.c_str(), address_.c_str(), file_, function_, line_}; }

 private:
  std::string name_, address_;
  const char *file_, *function_;
  int line_;
};

// Draw a latent. With `control` false it always comes from its prior.
template <class Value>
Value sample(const Distribution<Value> &dist, const Site &site = Site(), bool control = true) {
  return static_cast<Value>(ppl_sample_one(site.view(), dist.view(), control));
}

// The same for array parameters. The values come in row-major order.
template <class Value>
std::vector<Value> sample_array(const Distribution<Value> &dist, const Site &site = Site(), bool control = true) {
  const ppl_dist family = dist.view();
  const ppl_site where = site.view();
  std::vector<double> values(ppl_size(&family));
  ppl_sample_at(&where, &family, control, values.data(), values.size());
  return {values.begin(), values.end()};
}

// Mark an output of any shape.
template <class Value>
void observe(const Distribution<Value> &dist, const Site &site = Site()) {
  ppl_observe_only(site.view(), dist.view());
}

// The same, with its datum written into the program.
template <class Value>
void observe_value(const Distribution<Value> &dist, const Array &value, const Site &site = Site()) {
  const ppl_dist family = dist.view();
  const ppl_site where = site.view();
  const ppl_array datum = value.view();
  ppl_observe_at(&where, &family, &datum, nullptr, 0);
}

// Mark an output, and get its datum when conditioning or a draw when simulating.
template <class Value>
Value observed(const Distribution<Value> &dist, const Site &site = Site()) {
  return static_cast<Value>(ppl_observe_one(site.view(), dist.view()));
}

namespace detail {

template <class Value>
ppl_array covariate(const Distribution<Value> &dist, const std::string &name) {
  const ppl_dist family = dist.view();
  return ppl_covariate_from(name.c_str(), &family);
}

template <class Source>
ppl_array covariate(const Source &source, const std::string &name) {
  std::vector<Array> designs;
  if constexpr (std::is_invocable_v<const Source &, std::mt19937_64 &>) {
    std::mt19937_64 rng(ppl_covariate_seed());
    designs.emplace_back(source(rng));
  } else {
    for (const auto &design : source) designs.emplace_back(design);
  }
  std::vector<ppl_array> views;
  for (const Array &design : designs) views.push_back(design.view());
  return ppl_covariate_among(name.c_str(), views.data(), views.size(), nullptr, 0);
}

}  // namespace detail

// Read a known input that is one number. A query gives it with the data. A simulation takes it from `source`: a
// distribution, a function of a std::mt19937_64, or a list of designs.
template <class Source = std::vector<double>>
double covariate(const Source &source, const std::string &name) {
  const ppl_array value = detail::covariate(source, name);
  if (value.rank) throw std::invalid_argument("the covariate '" + name + "' is an array: read it with covariate_array");
  return value.scalar;
}

// The same for an array, which a query may give in any shape that has as many axes. The values are in row-major order.
template <class Source = std::vector<std::vector<double>>>
std::vector<double> covariate_array(const Source &source, const std::string &name,
                                    std::vector<int32_t> *shape = nullptr) {
  const ppl_array value = detail::covariate(source, name);
  if (!value.rank) throw std::invalid_argument("the covariate '" + name + "' is one number: read it with covariate");
  if (shape) shape->assign(value.shape, value.shape + value.rank);
  size_t size = 1;
  for (int axis = 0; axis < value.rank; ++axis) size *= static_cast<size_t>(value.shape[axis]);
  return std::vector<double>(value.data, value.data + size);
}

// The same for one of some texts, which are equally likely in a simulation.
inline std::string covariate_category(std::initializer_list<const char *> categories, const std::string &name) {
  return categories.begin()[ppl_covariate_category(categories.begin(), categories.size(), name.c_str())];
}
inline std::string covariate_category(const std::vector<std::string> &categories, const std::string &name) {
  std::vector<const char *> texts;
  for (const std::string &category : categories) texts.push_back(category.c_str());
  return texts[static_cast<size_t>(ppl_covariate_category(texts.data(), texts.size(), name.c_str()))];
}

inline void factor(double log_weight, const Site &site = Site()) { ppl_factor_here(site.view(), log_weight); }

inline void tag(const Array &value, const std::string &name) {
  const ppl_array array = value.view();
  ppl_tag_array(name.c_str(), &array);
}

// Call `draw` until `accept` is true of its result, as a rejection loop that inference knows about. It runs some extra
// tries and loops and forgets them, so neither function may change anything outside itself.
template <class Draw, class Accept>
auto rejection(Draw draw, Accept accept, int extra_tries = 5, int extra_loops = 5, const Site &site = Site()) {
  const ppl_site loop = site.view();
  ppl_rejection_at(&loop, extra_tries, extra_loops);
  for (;;) {
    auto value = draw();
    if (!ppl_retry_at(&loop, static_cast<bool>(accept(value)))) return value;
  }
}

inline uint64_t seed() { return ppl_seed(); }

// A generator for the distributions of <random>, whose draws are noise that is not recorded: see ppl_random_bits. It has
// no state of its own, so it may be global. A distribution may keep a spare draw, so make those inside the simulator,
// and inside any try of a rejection loop.
struct Random {
  using result_type = uint64_t;
  static constexpr result_type min() { return 0; }
  static constexpr result_type max() { return std::numeric_limits<result_type>::max(); }
  result_type operator()() const { return ppl_random_bits(); }
  double uniform() const { return ppl_random_uniform(); }
  double normal() const { return ppl_random_normal(); }
};

enum class Executions {
  forked,  // a process each: globals are safe, and a crash ends one trace
  fibers,  // faster, for a simulator that shares nothing between executions
};

// Thrown through a fiber that the controller no longer needs, so that its destructors run. Do not swallow it.
struct Killed {};

// The whole of a typical main(). `model` returns nothing, a number or a range of them; an exception is a failure.
template <class Model>
int main(int argc, char **argv, const char *name, Model model, Executions executions = Executions::forked) {
  const auto run = [](void *context) {
    Model &simulator = *static_cast<Model *>(context);
    // ppl_fail does not return, so nothing on this stack may still own memory when it is called.
    static std::string failure;
    try {
      if constexpr (std::is_void_v<decltype(simulator())>) {
        simulator();
      } else {
        static_assert(std::is_constructible_v<Array, decltype(simulator())>,
                      "A simulator returns nothing, a number or a range of numbers. Record the rest with ppl::tag.");
        const Array result(simulator());
        const ppl_array array = result.view();
        ppl_result_array(&array);
      }
      return;
    } catch (const Killed &) {
      return;
    } catch (const std::exception &error) {
      failure = error.what();
    } catch (...) {
      failure = "an exception that is no std::exception";
    }
    ppl_fail(failure.c_str());
  };
  const bool fibers = executions == Executions::fibers;
  const ppl_model description = {sizeof(ppl_model), name, run, &model, fibers, 0, [] { throw Killed(); }};
  return ppl_run(&description, argc > 1 ? argv[argc - 1] : nullptr);
}

}  // namespace ppl
#endif
