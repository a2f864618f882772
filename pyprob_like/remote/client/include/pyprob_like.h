/* The pyprob-like client: mark a simulator's draws and outputs, and let a controller run it.
 *
 * The functions declared here and the layout of these structs are the ABI, and do not change. Everything else in
 * this file is inline. Call statements only from the thread that runs the model.
 */
#ifndef PYPROB_LIKE_H
#define PYPROB_LIKE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PPL_API __attribute__((visibility("default")))
#define PPL_MAX_RANK 7
#define PPL_MAX_PARAMETERS 4

/* A number (rank 0, in `scalar`) or an array in row-major order. It points to its data and does not own them. */
typedef struct ppl_array {
  const double *data;
  double scalar;
  int32_t rank;
  int32_t shape[PPL_MAX_RANK];
} ppl_array;

/* A family and its parameters, named as in Python: "Normal", "loc scale". Arrays broadcast. */
typedef struct ppl_dist {
  const char *family;
  const char *names;
  ppl_array parameters[PPL_MAX_PARAMETERS];
} ppl_dist;

/* A statement. Its prefix is `address`, else `name`, else the call site. Any pointer may be NULL. */
typedef struct ppl_site {
  const char *name;
  const char *address;
  const char *file;
  const char *function;
  int32_t line;
} ppl_site;

typedef struct ppl_model {
  size_t struct_size; /* sizeof(ppl_model), so that fields can be added */
  const char *name;
  void (*run)(void *context);
  void *context;
  /* By default each execution is a forked process. Fibers are faster, but share all globals and any crash. */
  int32_t fibers;
  size_t fiber_stack; /* bytes; 0 means 1 MiB */
  /* Called on the stack of a fiber that is being killed, to throw or longjmp back to `run`. May be NULL. */
  void (*unwind)(void);
} ppl_model;

/* The number of values in one draw. */
PPL_API size_t ppl_size(const ppl_dist *dist);
/* An array with the shape of one draw, and no data. */
PPL_API ppl_array ppl_shape_at(const ppl_site *site, const ppl_dist *dist);
/* Draw a latent into `out`, which holds `count` = ppl_size(dist) values. */
PPL_API void ppl_sample_at(const ppl_site *site, const ppl_dist *dist, int control, double *out, size_t count);
/* Mark an output. `value` is a datum written into the program, or NULL. With `out` the statement waits for the
 * datum, or for a draw when simulating; with NULL it does not pause. */
PPL_API void ppl_observe_at(const ppl_site *site, const ppl_dist *dist, const ppl_array *value, double *out,
                            size_t count);
/* Read a known input. A simulation draws it from `dist`, and a query gives it with the data, in any shape that has as
 * many axes. The data of the result last until the execution ends. */
PPL_API ppl_array ppl_covariate_from(const char *name, const ppl_dist *dist);
/* The same, where a simulation takes one of `count` designs. Lists of arrays that differ in length are all read at one
 * position. With `categories`, the data are those texts, and the designs and the result hold their indices. */
PPL_API ppl_array ppl_covariate_among(const char *name, const ppl_array *designs, size_t count,
                                      const char *const *categories, size_t category_count);
/* A new seed on each call, for making up a design and for nothing else: it is no draw, and replays do not repeat it. */
PPL_API uint64_t ppl_covariate_seed(void);
PPL_API void ppl_factor_at(const ppl_site *site, double log_weight);
/* Begin a marked rejection loop. After each try, ppl_retry_at says whether to try again, which it may even if the try
 * is accepted. Leave the loop in no other way, and let a try change nothing that outlasts it. */
PPL_API void ppl_rejection_at(const ppl_site *loop, int extra_tries, int extra_loops);
PPL_API int ppl_retry_at(const ppl_site *loop, int accepted);
PPL_API void ppl_tag_array(const char *name, const ppl_array *value);
/* Set what this execution returns. */
PPL_API void ppl_result_array(const ppl_array *value);
/* End this execution as a failure, with a message for the user. */
PPL_API void ppl_fail(const char *message) __attribute__((noreturn));
/* This execution's seed. Seed any generator of your own with it, or every execution gets the same noise. The first
 * call is an uncontrolled draw named "(seed)", so that replays repeat; make it in the simulator's own thread. */
PPL_API uint64_t ppl_seed(void);
/* Noise at a plain generator's speed: 64 random bits, a number strictly between 0 and 1, or a standard normal one.
 * Only the generator's seeds are recorded, as uncontrolled draws named "(seed)": one at the first use, and one at the
 * first after each output, factor or try. So replays repeat, and copies of an execution part. These count as
 * statements: call them only from the simulator's own thread. */
PPL_API uint64_t ppl_random_bits(void);
PPL_API double ppl_random_uniform(void);
PPL_API double ppl_random_normal(void);
/* For a wrapper that seeds its language's own generator: one that is no draw, and that replays do not repeat. */
PPL_API uint64_t ppl_unrecorded_seed(void);
/* For a wrapper whose language has its own generator and errors, when there is no controller: seed the next draws, free
 * the arrays of earlier covariates, and have a failure call `fail`, which may longjmp, before it ends the process. */
PPL_API void ppl_standalone(uint64_t seed, void (*fail)(const char *message));
/* Serve controllers at an address such as "ipc:///tmp/sim" or "tcp://127.0.0.1:5555". Returns only on an error.
 * If PYPROB_LIKE_KEY names a key file, only controllers with that key are served. */
PPL_API int ppl_serve(const ppl_model *model, const char *address);
/* Serve if `last_argument` is an address. Otherwise run once from the prior, and print the events. */
PPL_API int ppl_run(const ppl_model *model, const char *last_argument);

/* ---- Arrays and distributions ---- */

static inline ppl_array ppl_scalar(double value) {
  ppl_array array = {NULL, value, 0, {0}};
  return array;
}
static inline ppl_array ppl_vector(const double *data, int32_t length) {
  ppl_array array = {data, 0, 1, {length}};
  return array;
}
static inline ppl_array ppl_matrix(const double *data, int32_t rows, int32_t columns) {
  ppl_array array = {data, 0, 2, {rows, columns}};
  return array;
}
/* Any of the families below, with any of its sets of parameters: ppl_family("Bernoulli", "logits", x, 0, 0, 0). */
static inline ppl_dist ppl_family(const char *family, const char *names, double a, double b, double c, double d) {
  ppl_dist dist = {family, names, {ppl_scalar(a), ppl_scalar(b), ppl_scalar(c), ppl_scalar(d)}};
  return dist;
}
/* The same distribution with an array as its parameter number `index`, from 0. */
static inline ppl_dist ppl_with(ppl_dist dist, int index, ppl_array array) {
  dist.parameters[index] = array;
  return dist;
}
/* A Mixture, Truncated or Censored with its components, to which it points from the place of the last parameter. */
static inline ppl_dist ppl_with_components(ppl_dist dist, const ppl_dist *components, int32_t count) {
  return ppl_with(dist, PPL_MAX_PARAMETERS - 1, ppl_vector((const double *)(const void *)components, count));
}

#define PPL_ONE(function, family, a) \
  static inline ppl_dist function(double a) { return ppl_family(family, #a, a, 0, 0, 0); }
#define PPL_TWO(function, family, a, b) \
  static inline ppl_dist function(double a, double b) { return ppl_family(family, #a " " #b, a, b, 0, 0); }

PPL_TWO(ppl_normal, "Normal", loc, scale)
PPL_TWO(ppl_log_normal, "LogNormal", loc, scale)
PPL_ONE(ppl_half_normal, "HalfNormal", scale)
PPL_TWO(ppl_cauchy, "Cauchy", loc, scale)
PPL_ONE(ppl_half_cauchy, "HalfCauchy", scale)
PPL_TWO(ppl_laplace, "Laplace", loc, scale)
PPL_TWO(ppl_uniform, "Uniform", low, high)
PPL_TWO(ppl_beta, "Beta", concentration1, concentration0)
PPL_ONE(ppl_exponential, "Exponential", rate)
PPL_TWO(ppl_gamma, "Gamma", concentration, rate)
PPL_TWO(ppl_weibull, "Weibull", scale, concentration)
PPL_TWO(ppl_von_mises, "VonMises", loc, concentration)
PPL_ONE(ppl_bernoulli, "Bernoulli", probs)
PPL_ONE(ppl_poisson, "Poisson", rate)
PPL_TWO(ppl_binomial, "Binomial", total_count, probs)
PPL_TWO(ppl_negative_binomial, "NegativeBinomial", total_count, probs)
PPL_TWO(ppl_negative_binomial_mean, "NegativeBinomial", total_count, mean)
PPL_ONE(ppl_geometric, "Geometric", probs)
PPL_TWO(ppl_discrete_uniform, "DiscreteUniform", low, high)
/* Outputs with no noise: real ones, and whole numbers. */
PPL_ONE(ppl_exact, "Exact", value)
PPL_TWO(ppl_exact_within, "Exact", value, tolerance)
PPL_ONE(ppl_exact_count, "ExactCount", value)
/* The same where NaN means "undefined", as with allow_nan=True. A tolerance of 0.5 matches counts exactly. */
PPL_ONE(ppl_exact_or_nan, "ExactOrNaN", value)
PPL_TWO(ppl_exact_or_nan_within, "ExactOrNaN", value, tolerance)

#undef PPL_ONE
#undef PPL_TWO

static inline ppl_dist ppl_student_t(double df, double loc, double scale) {
  return ppl_family("StudentT", "df loc scale", df, loc, scale, 0);
}
static inline ppl_dist ppl_truncated_normal(double loc, double scale, double low, double high) {
  return ppl_family("TruncatedNormal", "loc scale low high", loc, scale, low, high);
}
static inline ppl_dist ppl_categorical(const double *probs, int32_t count) {
  return ppl_with(ppl_family("Categorical", "probs", 0, 0, 0, 0), 0, ppl_vector(probs, count));
}
/* A draw from one of these three is a vector of `count` values. */
static inline ppl_dist ppl_multivariate_normal(const double *loc, const double *covariance_matrix, int32_t count) {
  const ppl_dist dist = ppl_family("MultivariateNormal", "loc covariance_matrix", 0, 0, 0, 0);
  return ppl_with(ppl_with(dist, 0, ppl_vector(loc, count)), 1, ppl_matrix(covariance_matrix, count, count));
}
static inline ppl_dist ppl_dirichlet(const double *concentration, int32_t count) {
  return ppl_with(ppl_family("Dirichlet", "concentration", 0, 0, 0, 0), 0, ppl_vector(concentration, count));
}
static inline ppl_dist ppl_multinomial(double total_count, const double *probs, int32_t count) {
  return ppl_with(ppl_family("Multinomial", "total_count probs", total_count, 0, 0, 0), 1, ppl_vector(probs, count));
}
/* These three point to the distributions that they are given. Use INFINITY or -INFINITY for no limit. */
static inline ppl_dist ppl_mixture(const ppl_dist *components, const double *probs, int32_t count) {
  const ppl_dist weights = ppl_with(ppl_family("Mixture", "probs", 0, 0, 0, 0), 0, ppl_vector(probs, count));
  return ppl_with_components(weights, components, count);
}
static inline ppl_dist ppl_truncated(const ppl_dist *dist, double low, double high) {
  return ppl_with_components(ppl_family("Truncated", "low high", low, high, 0, 0), dist, 1);
}
static inline ppl_dist ppl_censored(const ppl_dist *dist, double low, double high) {
  return ppl_with_components(ppl_family("Censored", "low high", low, high, 0, 0), dist, 1);
}

/* ---- Statements for one number. `name` may be NULL. ---- */

#define ppl_sample(dist, name) ppl_sample_one(PPL_HERE(name), dist, 1)
/* A draw that always comes from its prior, as with control=False. */
#define ppl_noise(dist, name) ppl_sample_one(PPL_HERE(name), dist, 0)
/* An output of any shape. */
#define ppl_observe(dist, name) ppl_observe_only(PPL_HERE(name), dist)
/* An output whose value the simulator goes on to use. */
#define ppl_observed(dist, name) ppl_observe_one(PPL_HERE(name), dist)
#define ppl_factor(log_weight) ppl_factor_here(PPL_HERE(NULL), log_weight)
/* const ppl_site loop = ppl_rejection(); do x = ppl_sample(...); while (ppl_retry(loop, x > 0)); */
#define ppl_rejection() ppl_rejection_here(PPL_HERE(NULL))
#define PPL_HERE(name) ppl_site_of(name, __FILE__, __func__, __LINE__)

static inline ppl_site ppl_site_of(const char *name, const char *file, const char *function, int32_t line) {
  ppl_site site = {name, NULL, file, function, line};
  return site;
}
static inline double ppl_sample_one(ppl_site site, ppl_dist dist, int control) {
  double value;
  ppl_sample_at(&site, &dist, control, &value, 1);
  return value;
}
static inline void ppl_observe_only(ppl_site site, ppl_dist dist) { ppl_observe_at(&site, &dist, NULL, NULL, 0); }
static inline double ppl_observe_one(ppl_site site, ppl_dist dist) {
  double value;
  ppl_observe_at(&site, &dist, NULL, &value, 1);
  return value;
}
/* A known input that is one number. */
static inline double ppl_covariate(ppl_dist dist, const char *name) {
  const ppl_array value = ppl_covariate_from(name, &dist);
  if (value.rank) ppl_fail("the source of a covariate gives an array, where one number is read");
  return value.scalar;
}
/* A known input of any length. A simulation keeps `offer`, and a query replaces it. */
static inline ppl_array ppl_covariate_array(ppl_array offer, const char *name) {
  return ppl_covariate_among(name, &offer, 1, NULL, 0);
}
/* A known input that is one of `count` texts. Returns its index. */
static inline int ppl_covariate_category(const char *const *categories, size_t count, const char *name) {
  const ppl_array offer = ppl_scalar(count ? (double)(ppl_covariate_seed() % count) : 0);
  return (int)ppl_covariate_among(name, &offer, count ? 1 : 0, categories, count).scalar;
}
static inline void ppl_factor_here(ppl_site site, double log_weight) { ppl_factor_at(&site, log_weight); }
static inline ppl_site ppl_rejection_here(ppl_site loop) {
  ppl_rejection_at(&loop, 5, 5);
  return loop;
}
static inline int ppl_retry(ppl_site loop, int accepted) { return ppl_retry_at(&loop, accepted); }
static inline void ppl_tag(double value, const char *name) {
  ppl_array array = ppl_scalar(value);
  ppl_tag_array(name, &array);
}
static inline void ppl_result(double value) {
  ppl_array array = ppl_scalar(value);
  ppl_result_array(&array);
}

/* The whole of a typical main(), with forked executions. */
static inline int ppl_main(int argc, char **argv, const char *name, void (*run)(void *), void *context) {
  ppl_model model = {sizeof(ppl_model), name, run, context, 0, 0, NULL};
  return ppl_run(&model, argc > 1 ? argv[argc - 1] : NULL);
}

#ifdef __cplusplus
}
#endif
#endif
