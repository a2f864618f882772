// The C interface. This is the library's one source file; it is C++ inside because FlatBuffers is.
#include "priors.hpp"
#include "server.hpp"

using namespace ppl_internal;

namespace {

bool printing = false;
void (*standalone_failure)(const char *) = nullptr;

uint64_t own_seed() {
  static const char *const given = std::getenv("PYPROB_LIKE_SEED");
  static const uint64_t seed = given ? std::strtoull(given, nullptr, 10) : fresh_seed();
  return seed;
}

std::string_view text(const char *given) { return given ? given : ""; }

// "file:function:line". Unlike a code offset, it is the same after a rebuild and in another folder.
std::string address_of(const ppl_site &site) {
  if (!text(site.address).empty() || !text(site.name).empty()) return std::string(text(site.address));
  const std::string_view path = text(site.file);
  if (path.empty()) return "unnamed";
  return std::string(path.substr(path.rfind('/') + 1)) + ":" + std::string(text(site.function)) + ":" +
         std::to_string(site.line);
}

std::string label_of(const ppl_site &site) { return text(site.name).empty() ? address_of(site) : site.name; }

Shape shape_of_draw(const ppl_dist &dist) {
  const Shape shape = DrawShape(dist).whole();
  if (shape.size() > PPL_MAX_RANK) throw std::runtime_error("a draw has too many axes");
  return shape;
}

// Misuse of a statement is a failure of its execution. No exception of ours crosses into C.
template <class Work>
auto guarded(const ppl_site &site, Work work) {
  static std::string failure;
  try {
    return work();
  } catch (const std::exception &error) {
    failure = "at '" + label_of(site) + "', " + error.what();
  }
  ppl_fail(failure.c_str());
}

void print(const std::string &label, const double *values, size_t count) {
  if (!printing) return;
  std::printf("%s =", label.c_str());
  for (size_t i = 0; i < count; ++i) std::printf(" %.10g", values[i]);
  std::printf("\n");
}

// What stands in for an execution when there is no controller.
Priors &priors() {
  static Priors instance(own_seed());
  return instance;
}
Covariates standalone_covariates;
Noise standalone_noise;

Covariates &covariates() { return current ? current->covariates : standalone_covariates; }

void draw_alone(const ppl_site &site, const ppl_dist &dist, const Shape &shape, double *out) {
  std::vector<double> values(size_of(shape));
  priors().draw(dist, values.data());
  print(label_of(site), values.data(), values.size());
  if (out) std::copy(values.begin(), values.end(), out);
}

// A written datum as the protocol has it for ExactOrNaN: undefined is infinity, since NaN is a gap there. The result
// lasts until the next call, and is not on the stack, which a killed fiber may never unwind.
const ppl_array *with_undefined_marked(const ppl_array &datum) {
  static std::vector<double> numbers;
  static ppl_array marked;
  numbers.assign(data_of(datum), data_of(datum) + size_of(datum));
  for (double &number : numbers) {
    if (std::isinf(number)) throw std::runtime_error("the datum is infinite, and must be finite or NaN");
    if (std::isnan(number)) number = INFINITY;
  }
  marked = datum;
  marked.data = numbers.data();
  if (!marked.rank) marked.scalar = numbers[0];
  return &marked;
}

// Hand a statement to the controller, and pause if it waits.
void say(const ppl_site &site, Statement statement) {
  if (!pthread_equal(current->thread, pthread_self())) {
    std::fprintf(stderr, "pyprob-like: '%s' was called from another thread than the simulator's own\n",
                 label_of(site).c_str());
    _exit(1);
  }
  static std::string address;  // not on the stack, which a killed fiber may never unwind
  statement.address = address = address_of(site);
  statement.name = text(site.name);
  current->say(statement, max_events);
}

void state(const ppl_site &site, Statement statement, double *out) {
  guarded(site, [&] {
    if (statement.value) check(*statement.value);
    if (!statement.dist) return;
    const Shape shape = shape_of_draw(*statement.dist);
    if (statement.value && text(statement.dist->family) == "ExactOrNaN")
      statement.value = with_undefined_marked(*statement.value);
    if (statement.waits && (statement.wants != size_of(shape) || (statement.wants && !out)))
      throw std::runtime_error("a draw has " + std::to_string(size_of(shape)) + " values, and there is room for " +
                               std::to_string(statement.wants));
    if (!current) draw_alone(site, *statement.dist, shape, out);
  });
  if (!current) return;
  say(site, statement);
  if (statement.waits) std::copy_n(current->answer.data(), statement.wants, out);
}

// Have the controller draw a seed, which the trace records.
uint64_t draw_seed() {
  // PPX 1.0 has Uniform too. Only the leading bits count, so that rounding in the controller does not change them.
  const ppl_site site = {"(seed)", nullptr, nullptr, nullptr, 0};
  const ppl_dist uniform = ppl_uniform(0, 1);
  double share;
  ppl_sample_at(&site, &uniform, 0, &share, 1);
  return static_cast<uint64_t>(share * 0x1p32);
}

__attribute__((noinline)) void seed_noise(Noise &noise) { noise.seed(current ? draw_seed() : priors().bits()); }

// The generator of the running execution's noise, with a new seed if one is due.
inline Noise &seeded_noise() {
  Noise &noise = current ? current->noise : standalone_noise;
  if (noise.needs_seed()) seed_noise(noise);
  return noise;
}

ppl_array with_shape(const Shape &shape) {
  ppl_array array = ppl_scalar(0);
  array.rank = static_cast<int32_t>(shape.size());
  std::copy(shape.begin(), shape.end(), array.shape);
  return array;
}

// An array whose copy of `values` lasts as long as the execution.
ppl_array kept(const Shape &shape, const double *values) {
  if (shape.empty()) return ppl_scalar(*values);
  ppl_array array = with_shape(shape);
  array.data = covariates().arrays.emplace_back(values, values + size_of(shape)).data();
  return array;
}

ppl_site covariate_site(const char *name) {
  if (text(name).empty()) ppl_fail("a covariate needs a name, by which the data give it");
  return {name, nullptr, nullptr, nullptr, 0};
}

// Send a covariate with `rank` axes to the controller, and return its answer.
ppl_array ask_for_covariate(const ppl_site &site, Statement statement, size_t rank) {
  statement.waits = true, statement.wants = rank;
  say(site, statement);
  const double *answer = current->answer.data();
  return kept(Shape(answer, answer + rank), answer + rank);
}

// Lists of arrays that differ in length are all read at one position, so a subject's arrays stay together.
const ppl_array &choose_design(const char *name, const ppl_array *designs, size_t count) {
  if (!count || !designs) throw std::runtime_error("the list of designs is empty");
  bool lengths_vary = false;
  for (size_t i = 0; i < count; ++i) {
    check(designs[i]);
    if (designs[i].rank != designs->rank) throw std::runtime_error("all designs must have one number of axes");
    lengths_vary |= designs->rank && designs[i].shape[0] != designs->shape[0];
  }
  uint64_t bits = ppl_covariate_seed();
  if (lengths_vary) {
    const size_t earlier = covariates().times_read[name]++;
    if (earlier == covariates().positions.size()) covariates().positions.push_back(bits);
    bits = covariates().positions[earlier];
  }
  return designs[static_cast<size_t>(static_cast<double>(bits >> 32) * 0x1p-32 * static_cast<double>(count))];
}

void check_categories(const ppl_array &indices, size_t count) {
  for (size_t i = 0; count && i < size_of(indices); ++i)
    if (const double index = data_of(indices)[i];
        !(index >= 0 && index < static_cast<double>(count) && index == std::floor(index)))
      throw std::runtime_error("a value is not the index of a category");
}

}  // namespace

size_t ppl_size(const ppl_dist *dist) {
  return guarded({"ppl_size", nullptr, nullptr, nullptr, 0}, [&] { return size_of(shape_of_draw(*dist)); });
}

ppl_array ppl_shape_at(const ppl_site *site, const ppl_dist *dist) {
  return guarded(*site, [&] { return with_shape(shape_of_draw(*dist)); });
}

void ppl_sample_at(const ppl_site *site, const ppl_dist *dist, int control, double *out, size_t count) {
  state(*site, {ppx::Kind::Sample, {}, {}, dist, nullptr, control != 0, true, count}, out);
}

void ppl_observe_at(const ppl_site *site, const ppl_dist *dist, const ppl_array *value, double *out, size_t count) {
  state(*site, {ppx::Kind::Observe, {}, {}, dist, value, false, out != nullptr, out ? count : 0}, out);
}

ppl_array ppl_covariate_from(const char *name, const ppl_dist *dist) {
  const ppl_site site = covariate_site(name);
  if (current) {
    const size_t rank = guarded(site, [&] { return shape_of_draw(*dist).size(); });
    return ask_for_covariate(site, {ppx::Kind::Covariate, {}, {}, dist}, rank);
  }
  return guarded(site, [&] {
    const Shape shape = shape_of_draw(*dist);
    std::vector<double> values(size_of(shape));
    draw_alone(site, *dist, shape, values.data());
    return kept(shape, values.data());
  });
}

ppl_array ppl_covariate_among(const char *name, const ppl_array *designs, size_t count, const char *const *categories,
                              size_t category_count) {
  const ppl_site site = covariate_site(name);
  Statement statement{ppx::Kind::Covariate};
  statement.categories = categories, statement.category_count = static_cast<uint32_t>(category_count);
  guarded(site, [&] {
    statement.value = &choose_design(name, designs, count);
    check_categories(*statement.value, category_count);
  });
  const ppl_array &offer = *statement.value;
  if (!current) {
    print(name, data_of(offer), size_of(offer));
    return kept(shape_of(offer), data_of(offer));
  }
  const ppl_array value = ask_for_covariate(site, statement, static_cast<size_t>(offer.rank));
  guarded(site, [&] { check_categories(value, category_count); });
  return value;
}

uint64_t ppl_covariate_seed(void) { return current ? mix(current->seed, covariates().seeds_taken++) : priors().bits(); }

void ppl_factor_at(const ppl_site *site, double log_weight) {
  const ppl_array value = ppl_scalar(log_weight);
  state(*site, {ppx::Kind::Factor, {}, {}, nullptr, &value}, nullptr);
  if (current && log_weight == -INFINITY) current->stop();
}

void ppl_rejection_at(const ppl_site *loop, int extra_tries, int extra_loops) {
  guarded(*loop, [&] {
    if (extra_tries < 1 || extra_loops < 1) throw std::runtime_error("extra_tries and extra_loops must be at least 1");
  });
  const double sizes[] = {static_cast<double>(extra_tries), static_cast<double>(extra_loops)};
  const ppl_array value = ppl_vector(sizes, 2);
  if (current) say(*loop, {ppx::Kind::Rejection, {}, {}, nullptr, &value, false, true, 1});
}

int ppl_retry_at(const ppl_site *loop, int accepted) {
  if (!current) return !accepted;
  const ppl_array value = ppl_scalar(accepted != 0);
  say(*loop, {ppx::Kind::Try, {}, {}, nullptr, &value, false, true, 1});
  return current->answer[0] != 0;
}

void ppl_tag_array(const char *name, const ppl_array *value) {
  state({name, nullptr, nullptr, nullptr, 0}, {ppx::Kind::Tag, {}, {}, nullptr, value}, nullptr);
  if (!current) print(std::string(text(name)), data_of(*value), size_of(*value));
}

void ppl_result_array(const ppl_array *value) {
  guarded({"the result", nullptr, nullptr, nullptr, 0}, [&] { check(*value); });
  if (!current) return print("result", data_of(*value), size_of(*value));
  current->result.clear();
  write_event(current->result, {ppx::Kind::Return, {}, {}, nullptr, value});
}

void ppl_fail(const char *message) {
  if (current) current->fail(text(message));
  if (standalone_failure) standalone_failure(message ? message : "");
  std::fprintf(stderr, "The simulator failed: %s\n", message ? message : "");
  std::exit(1);
}

void ppl_standalone(uint64_t seed, void (*fail)(const char *message)) {
  priors().reseed(seed);
  standalone_noise.renew();
  standalone_covariates.arrays.clear();
  standalone_failure = fail;
}

uint64_t ppl_unrecorded_seed(void) { return current ? current->seed : own_seed(); }

uint64_t ppl_seed(void) {
  if (!current) return own_seed();
  if (!current->drawn_seed && pthread_equal(current->thread, pthread_self()))
    current->drawn_seed = std::mt19937_64(draw_seed())();
  return current->drawn_seed.value_or(current->seed);
}

uint64_t ppl_random_bits(void) { return seeded_noise().bits(); }
double ppl_random_uniform(void) { return seeded_noise().uniform(); }
double ppl_random_normal(void) { return seeded_noise().normal(); }

int ppl_serve(const ppl_model *given, const char *address) {
  // A program built against an older header has a shorter struct, and the rest stays zero.
  ppl_model model = {};
  std::memcpy(&model, given, std::min(given->struct_size, sizeof model));
  // What an execution printed just before it crashed must not be lost in a buffer.
  std::fflush(stdout);
  std::setvbuf(stdout, nullptr, _IOLBF, 0);
  try {
    if (!model.run) throw std::runtime_error("the model needs its struct_size and its run function");
    Server(model, std::string(text(address))).serve();
  } catch (const std::exception &error) {
    std::fprintf(stderr, "pyprob-like: %s\n", error.what());
  }
  return 1;
}

int ppl_run(const ppl_model *model, const char *last_argument) {
  if (text(last_argument).find("://") != std::string_view::npos) return ppl_serve(model, last_argument);
  printing = true;
  model->run(model->context);
  printing = false;
  return 0;
}
