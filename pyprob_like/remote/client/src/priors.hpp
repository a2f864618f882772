// Draws for a program that runs with no controller.
#pragma once

#include <cmath>
#include <map>
#include <numeric>
#include <random>

#include "distributions.hpp"

namespace ppl_internal {

class Priors {
 public:
  explicit Priors(uint64_t seed) : engine_(seed) {}

  void reseed(uint64_t seed) { engine_.seed(seed); }
  uint64_t bits() { return engine_(); }

  // Fill `out` with one draw, in row-major order.
  void draw(const ppl_dist &dist, double *out) {
    const DrawShape shape(dist);
    const size_t width = static_cast<size_t>(std::max(shape.vector, 1));
    for (size_t element = 0; element < size_of(shape.batch); ++element)
      draw_element(dist, shape.batch, element, out + element * width);
  }

 private:
  using Vector = std::vector<double>;
  using Given = std::map<std::string, double>;

  // Draw the number or the vector at one place in the `batch` to which the parameters broadcast.
  void draw_element(const ppl_dist &dist, const Shape &batch, size_t element, double *out) {
    const std::string family = dist.family;
    Given numbers;
    std::map<std::string, Vector> arrays;
    int index = 0;
    for (const std::string &name : split(dist.names)) {
      const ppl_array &array = dist.parameters[index];
      const int rank = array.rank - event_rank(dist, index++);
      const size_t length = size_of(Shape(array.shape + rank, array.shape + array.rank));
      const double *first = data_of(array) + length * source(element, batch, array, rank);
      if (rank == array.rank)
        numbers[name] = *first;
      else
        arrays[name].assign(first, first + length);
    }
    const auto weights = [&] { return relative(arrays.begin()->second, arrays.count("logits")); };
    const auto from_component = [&](size_t number) { draw_element(components_of(dist)[number], batch, element, out); };

    if (family == "Categorical") {
      *out = static_cast<double>(category(weights()));
    } else if (family == "Mixture") {
      from_component(category(weights()));
    } else if (has_components(family)) {
      const double low = numbers["low"], high = numbers["high"];
      require(low <= high, "low must be below high");
      from_component(0);
      for (int tries = 1; family == "Truncated" && (*out < low || *out > high); ++tries) {
        require(tries < 1'000'000, "a million draws have missed the range from low to high");
        from_component(0);
      }
      *out = std::clamp(*out, low, high);
    } else if (family == "Multinomial") {
      require(!arrays.empty(), "Multinomial needs probs or logits");
      multinomial(numbers.count("total_count") ? numbers["total_count"] : 1, weights(), out);
    } else if (family == "Dirichlet") {
      require(arrays.count("concentration"), "Dirichlet needs concentration");
      dirichlet(arrays["concentration"], out);
    } else if (family == "MultivariateNormal") {
      auto loc = arrays.extract("loc");
      require(loc && arrays.size() == 1, "MultivariateNormal needs loc and one matrix");
      multivariate_normal(loc.mapped(), arrays.begin()->first, arrays.begin()->second, out);
    } else {
      *out = number(family, numbers);
    }
  }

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

  // Weights as multiples of the largest.
  static Vector relative(Vector weights, bool logits) {
    require(!weights.empty(), "there must be a category");
    const double largest = *std::max_element(weights.begin(), weights.end());
    for (double &weight : weights) {
      weight = logits ? std::exp(weight - largest) : weight / std::abs(largest);
      require(weight >= 0, "probs must be finite, not negative and not all zero");
    }
    return weights;
  }

  size_t category(const Vector &weights) {
    return std::discrete_distribution<size_t>(weights.begin(), weights.end())(engine_);
  }

  // Each count is binomial, given those before it.
  void multinomial(double trials, const Vector &weights, double *out) {
    for (auto weight = weights.begin(); weight != weights.end(); ++weight) {
      const double share = *weight ? *weight / std::accumulate(weight, weights.end(), 0.0) : 0;
      trials -= *out++ = number("Binomial", {{"total_count", trials}, {"probs", share}});
    }
  }

  void dirichlet(Vector concentrations, double *out) {
    for (double &value : concentrations) {
      require(value > 0 && std::isfinite(value), "concentration must be positive and finite");
      value = log_gamma(value);
    }
    const Vector shares = relative(concentrations, true);
    const double total = std::accumulate(shares.begin(), shares.end(), 0.0);
    for (double share : shares) *out++ = share / total;
  }

  // With L L' the matrix and z standard normal: loc + L z for a covariance, and loc + inverse(L') z for a precision.
  void multivariate_normal(const Vector &loc, const std::string &name, Vector matrix, double *out) {
    const size_t n = loc.size();
    for (size_t i = 0; i < n && name != "scale_tril"; ++i)
      for (size_t j = 0; j <= i; ++j) {
        double &entry = matrix[i * n + j];
        for (size_t k = 0; k < j; ++k) entry -= matrix[i * n + k] * matrix[j * n + k];
        require(i != j || entry > 0, name + " must be positive definite");
        entry = i == j ? std::sqrt(entry) : entry / matrix[j * n + j];
      }
    Vector z(n);
    for (double &value : z) value = normal();
    for (size_t i = n; i-- > 0;) {
      if (name == "precision_matrix") {
        for (size_t k = i + 1; k < n; ++k) z[i] -= matrix[k * n + i] * z[k];
        z[i] /= matrix[i * n + i];
      } else {
        z[i] = std::inner_product(z.data(), z.data() + i + 1, &matrix[i * n], 0.0);
      }
      out[i] = loc[i] + z[i];
    }
  }

  // An angle around 0, by rejection from a uniform or, as cos x - 1 <= -2 (x / pi)^2, from a normal.
  double von_mises(double concentration) {
    const bool wide = concentration < 1;
    for (;;) {
      const double x = M_PI * (wide ? 2 * uniform() - 1 : normal() / (2 * std::sqrt(concentration)));
      const double gap = std::pow(std::sin(x / 2), 2) - (wide ? 0 : std::pow(x / M_PI, 2));
      if (std::abs(x) <= M_PI && exponential() > 2 * concentration * gap) return x;
    }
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
    if (family == "VonMises") return std::remainder(loc + von_mises(positive("concentration", true)), 2 * M_PI);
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
