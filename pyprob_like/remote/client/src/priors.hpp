// Draws for a program that runs with no controller.
#pragma once

#include <cmath>
#include <map>
#include <random>

#include "events.hpp"

namespace ppl_internal {

class Priors {
 public:
  explicit Priors(uint64_t seed) : engine_(seed) {}

  // Fill `out`, which has the `shape` to which the parameters broadcast.
  void draw(const ppl_dist &dist, const Shape &shape, double *out) {
    const std::string family = dist.family;
    const std::vector<std::string> names = split(dist.names);
    const bool categorical = family == "Categorical";
    for (size_t element = 0; element < size_of(shape); ++element) {
      Given given;
      for (size_t i = 0; i < names.size(); ++i) {
        const ppl_array &array = dist.parameters[i];
        const size_t length = categorical ? static_cast<size_t>(array.shape[array.rank - 1]) : 1;
        const double *first = data_of(array) + length * source(element, shape, array, array.rank - categorical);
        if (categorical)
          out[element] = category({first, first + length}, names[i] == "logits");
        else
          given[names[i]] = *first;
      }
      if (!categorical) out[element] = number(family, given);
    }
  }

 private:
  using Given = std::map<std::string, double>;

  // Where an element of the draw lies in a parameter whose first `rank` axes broadcast.
  static size_t source(size_t element, const Shape &shape, const ppl_array &array, int rank) {
    size_t index = 0, stride = 1;
    for (int back = 1; back <= rank; ++back) {
      const size_t length = static_cast<size_t>(shape[shape.size() - back]),
                   array_length = static_cast<size_t>(array.shape[rank - back]);
      index += stride * (element % length % array_length);
      element /= length, stride *= array_length;
    }
    return index;
  }

  static void require(bool condition, const std::string &rule) {
    if (!condition) throw std::runtime_error(rule);
  }

  double uniform() { return (static_cast<double>(engine_() >> 12) + 0.5) * 0x1p-52; }
  double exponential() { return -std::log(uniform()); }
  double normal() { return std::normal_distribution<double>()(engine_); }
  double cauchy() { return std::cauchy_distribution<double>()(engine_); }
  // This works in logarithms, because a small shape gives draws below the smallest double.
  double log_gamma(double shape) {
    return std::log(std::gamma_distribution<double>(shape + 1)(engine_)) - exponential() / shape;
  }
  double poisson(double rate) {
    if (rate > 1e10) return std::round(rate + std::sqrt(rate) * normal());
    return rate > 0 ? static_cast<double>(std::poisson_distribution<int64_t>(rate)(engine_)) : 0;
  }

  double category(std::vector<double> weights, bool logits) {
    require(!weights.empty(), "there must be a category");
    const double largest = *std::max_element(weights.begin(), weights.end());
    for (double &weight : weights) {
      weight = logits ? std::exp(weight - largest) : weight / std::abs(largest);
      require(weight >= 0, "probs must be finite, not negative and not all zero");
    }
    return std::discrete_distribution<int>(weights.begin(), weights.end())(engine_);
  }

  // A standard normal between a and b, by rejection from whichever envelope fits that range.
  double truncated(double a, double b) {
    if (b <= 0) return -truncated(-b, -a);
    const double nearest = std::max(a, 0.0), rate = (nearest + std::hypot(nearest, 2)) / 2;
    for (;;) {
      if ((b - a) * rate < 1) {
        const double x = a + (b - a) * uniform();
        if (2 * exponential() > (x - nearest) * (x + nearest)) return x;
      } else if (a <= 0) {
        if (const double x = normal(); a < x && x < b) return x;
      } else if (const double x = a + exponential() / rate; x < b && 2 * exponential() > (x - rate) * (x - rate)) {
        return x;
      }
    }
  }

  double number(const std::string &family, const Given &given) {
    const auto get = [&](const char *name, double fallback = NAN) {
      const auto entry = given.find(name);
      const double value = entry == given.end() ? fallback : entry->second;
      require(!std::isnan(value), family + " needs a number as " + name);
      return value;
    };
    const auto positive = [&](const char *name, bool or_zero = false) {
      const double value = get(name);
      require(std::isfinite(value) && (value > 0 || (or_zero && value == 0)),
              std::string(name) + " must be positive and finite");
      return value;
    };
    const auto chance = [&] {
      const double p = given.count("logits") ? 1 / (1 + std::exp(-get("logits"))) : get("probs");
      require(p >= 0 && p <= 1, "probs must be in [0, 1]");
      return p;
    };
    const double loc = get("loc", 0), low = get("low", 0), high = get("high", 1);
    require(std::isfinite(loc), "loc must be finite");
    require(low < high || (low == high && family == "DiscreteUniform"), "low must be below high");

    if (family == "Normal") return loc + positive("scale") * normal();
    if (family == "LogNormal") return std::exp(loc + positive("scale") * normal());
    if (family == "HalfNormal") return positive("scale") * std::abs(normal());
    if (family == "Cauchy") return loc + positive("scale") * cauchy();
    if (family == "HalfCauchy") return positive("scale") * std::abs(cauchy());
    if (family == "Laplace") return loc + positive("scale") * (exponential() - exponential());
    if (family == "StudentT")
      return loc + positive("scale") * std::student_t_distribution<double>(positive("df"))(engine_);
    if (family == "Uniform") return low + (high - low) * uniform();
    if (family == "Exponential") return exponential() / positive("rate");
    if (family == "Gamma") return std::exp(log_gamma(positive("concentration"))) / positive("rate");
    if (family == "Weibull") return positive("scale") * std::pow(exponential(), 1 / positive("concentration"));
    if (family == "Bernoulli") return uniform() < chance();
    if (family == "Poisson") return poisson(positive("rate", true));
    if (family == "Geometric") return std::floor(exponential() / -std::log1p(-chance()));
    if (family == "DiscreteUniform") return low + std::floor((high - low + 1) * uniform());
    if (family == "ExactOrNaN" && given.count("value") && std::isnan(given.find("value")->second)) return NAN;
    if (family == "Exact" || family == "ExactOrNaN") return get("value") + get("tolerance", 0) * (2 * uniform() - 1);
    if (family == "ExactCount") return get("value");
    if (family == "Beta")
      return low + (high - low) /
                       (1 + std::exp(log_gamma(positive("concentration0")) - log_gamma(positive("concentration1"))));
    if (family == "TruncatedNormal")
      return loc + positive("scale") * truncated((low - loc) / positive("scale"), (high - loc) / positive("scale"));
    if (family == "Binomial") {
      const auto trials = static_cast<int64_t>(std::min(positive("total_count", true), 0x1p53));
      return static_cast<double>(std::binomial_distribution<int64_t>(trials, chance())(engine_));
    }
    require(family == "NegativeBinomial", "there is no family " + family);
    const double odds =
        given.count("mean") ? positive("mean", true) / positive("total_count") : chance() / (1 - chance());
    return poisson(std::exp(log_gamma(positive("total_count"))) * odds);
  }

  std::mt19937_64 engine_;
};

}  // namespace ppl_internal
