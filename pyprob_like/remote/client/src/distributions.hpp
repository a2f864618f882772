// Arrays and distributions as the C interface holds them: their shapes, and the components of those that have some.
#pragma once

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "../include/pyprob_like.h"

namespace ppl_internal {

using Shape = std::vector<int32_t>;

inline size_t size_of(const Shape &shape) {
  size_t size = 1;
  for (int32_t length : shape) size *= static_cast<size_t>(length);
  return size;
}

inline Shape shape_of(const ppl_array &array) { return Shape(array.shape, array.shape + array.rank); }

inline const double *data_of(const ppl_array &array) { return array.rank ? array.data : &array.scalar; }

inline size_t size_of(const ppl_array &array) {
  size_t size = 1;
  for (int axis = 0; axis < array.rank; ++axis) size *= static_cast<size_t>(array.shape[axis]);
  return size;
}

inline void check(const ppl_array &array) {
  const auto negative = [](int32_t length) { return length < 0; };
  if (array.rank < 0 || array.rank > PPL_MAX_RANK || std::any_of(array.shape, array.shape + array.rank, negative))
    throw std::runtime_error("an array has an impossible shape");
  if (size_of(array) && !data_of(array)) throw std::runtime_error("an array has no data");
}

inline int parameter_count(std::string_view names) {
  int count = !names.empty();
  for (char letter : names) count += letter == ' ';
  return count;
}

inline std::vector<std::string> split(const std::string &names) {
  std::vector<std::string> words(names.empty() ? 0 : 1);
  for (char letter : names) {
    if (letter == ' ')
      words.emplace_back();
    else
      words.back() += letter;
  }
  return words;
}

inline bool has_components(std::string_view family) {
  return family == "Mixture" || family == "Truncated" || family == "Censored";
}

inline bool is_vector(std::string_view family) {
  return family == "MultivariateNormal" || family == "Dirichlet" || family == "Multinomial";
}

// These two read what ppl_with_components has stored.
inline int32_t component_count(const ppl_dist &dist) {
  return has_components(dist.family) ? dist.parameters[PPL_MAX_PARAMETERS - 1].shape[0] : 0;
}
inline const ppl_dist *components_of(const ppl_dist &dist) {
  return static_cast<const ppl_dist *>(static_cast<const void *>(dist.parameters[PPL_MAX_PARAMETERS - 1].data));
}

// How many axes at the end of parameter number `index` belong to one draw, and so do not broadcast.
inline int event_rank(const ppl_dist &dist, int index) {
  const std::string_view family = dist.family;
  if (!is_vector(family)) return family == "Categorical" || family == "Mixture";
  const std::string name = split(dist.names)[static_cast<size_t>(index)];
  if (family == "MultivariateNormal") return name == "loc" ? 1 : 2;
  return name != "total_count";
}

// A draw is an array of shape `batch` whose elements are independent: numbers, or vectors of the length `vector`.
struct DrawShape {
  Shape batch;
  int32_t vector = -1;

  explicit DrawShape(const ppl_dist &dist) {
    const int count = parameter_count(dist.names ? dist.names : "");
    if (!dist.family || count < 1 || count > PPL_MAX_PARAMETERS)
      throw std::runtime_error("the distribution is not filled in");
    for (int i = 0; i < count; ++i) {
      const ppl_array &array = dist.parameters[i];
      check(array);
      const int rank = array.rank - event_rank(dist, i);
      if (rank < 0) throw std::runtime_error("a " + std::string(dist.family) + " needs an array with more axes");
      broadcast(array.shape, rank);
      for (int axis = rank; axis < array.rank && is_vector(dist.family); ++axis) set_vector(array.shape[axis]);
    }
    if (has_components(dist.family)) add_components(dist);
  }

  Shape whole() const {
    Shape shape = batch;
    if (vector >= 0) shape.push_back(vector);
    return shape;
  }

 private:
  void add_components(const ppl_dist &dist) {
    const bool mixture = std::string_view(dist.family) == "Mixture";
    const ppl_array &weights = dist.parameters[0];
    const int32_t count = component_count(dist);
    if (count < 1 || !components_of(dist)) throw std::runtime_error("the distribution has no components");
    if (mixture && weights.shape[weights.rank - 1] != count)
      throw std::runtime_error("each component needs one weight");
    for (int32_t i = 0; i < count; ++i) {
      const DrawShape component(components_of(dist)[i]);
      if (!mixture && component.vector >= 0) throw std::runtime_error("a vector cannot be truncated or censored");
      if (i && component.vector != vector) throw std::runtime_error("the components' vectors must have one length");
      vector = component.vector;
      broadcast(component.batch.data(), static_cast<int>(component.batch.size()));
    }
  }

  void set_vector(int32_t length) {
    if (!length || (vector >= 0 && vector != length))
      throw std::runtime_error("the vectors and matrices must have one length, of at least 1");
    vector = length;
  }

  void broadcast(const int32_t *lengths, int rank) {
    if (static_cast<int>(batch.size()) < rank) batch.insert(batch.begin(), rank - batch.size(), 1);
    for (int back = 1; back <= rank; ++back) {
      int32_t &length = batch[batch.size() - back];
      if (length == 1)
        length = lengths[rank - back];
      else if (lengths[rank - back] != 1 && lengths[rank - back] != length)
        throw std::runtime_error("the shapes of the parameters do not broadcast");
    }
  }
};

// Append the names and the arrays of all parameters. Those of components have names such as "0.Normal.loc" in a
// mixture, and "Normal.loc" otherwise.
inline void flatten(const ppl_dist &dist, const std::string &prefix, std::string &names,
                    std::vector<const ppl_array *> &arrays) {
  if (prefix.empty())
    names = dist.names;
  else
    for (const std::string &name : split(dist.names)) names += " " + prefix + name;
  for (int i = 0, count = parameter_count(dist.names); i < count; ++i) arrays.push_back(&dist.parameters[i]);
  for (int32_t i = 0; i < component_count(dist); ++i) {
    const ppl_dist &component = components_of(dist)[i];
    const std::string number = std::string_view(dist.family) == "Mixture" ? std::to_string(i) + "." : "";
    flatten(component, prefix + number + component.family + ".", names, arrays);
  }
}

}  // namespace ppl_internal
