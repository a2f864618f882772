/* The C interface as routines for .Call. The R code has checked every argument.
 *
 * An array is a double vector in row-major order, with the attribute "shape". A distribution is a list of its family,
 * its parameters' names, its parameters and its components. R frees what R_alloc gives when the routine ends.
 */
#define R_NO_REMAP
#include <R.h>
#include <Rinternals.h>
#include <pyprob_like.h>
#include <signal.h>
#include <string.h>

static int serving = 0;

static const char *text_at(SEXP texts, R_xlen_t index) { return Rf_translateCharUTF8(STRING_ELT(texts, index)); }

static ppl_site site_of(SEXP name) { return ppl_site_of(text_at(name, 0), NULL, NULL, 0); }

static ppl_array array_of(SEXP values) {
  SEXP shape = Rf_getAttrib(values, Rf_install("shape"));
  ppl_array array = {REAL(values), XLENGTH(values) ? REAL(values)[0] : 0, Rf_length(shape), {0}};
  if (array.rank > PPL_MAX_RANK) Rf_error("an array may have at most %d axes", PPL_MAX_RANK);
  for (int axis = 0; axis < array.rank; ++axis) array.shape[axis] = INTEGER(shape)[axis];
  return array;
}

static ppl_dist dist_of(SEXP list) {
  ppl_dist dist = ppl_family(text_at(VECTOR_ELT(list, 0), 0), text_at(VECTOR_ELT(list, 1), 0), 0, 0, 0, 0);
  SEXP parameters = VECTOR_ELT(list, 2), inner = VECTOR_ELT(list, 3);
  for (int i = 0; i < Rf_length(parameters); ++i) dist.parameters[i] = array_of(VECTOR_ELT(parameters, i));
  const int count = Rf_length(inner);
  if (!count) return dist;
  ppl_dist *components = (ppl_dist *)R_alloc(count, sizeof(ppl_dist));
  for (int i = 0; i < count; ++i) components[i] = dist_of(VECTOR_ELT(inner, i));
  return ppl_with_components(dist, components, count);
}

/* A new R array with the shape of `array`, and with its values if it has any. */
static SEXP copy_of(ppl_array array) {
  SEXP shape = PROTECT(Rf_allocVector(INTSXP, array.rank));
  R_xlen_t size = 1;
  for (int axis = 0; axis < array.rank; ++axis) size *= INTEGER(shape)[axis] = array.shape[axis];
  SEXP values = PROTECT(Rf_allocVector(REALSXP, size));
  const double *data = array.rank ? array.data : &array.scalar;
  if (data && size) memcpy(REAL(values), data, size * sizeof(double));
  Rf_setAttrib(values, Rf_install("shape"), shape);
  UNPROTECT(2);
  return values;
}

static void raise_error(const char *message) { Rf_errorcall(R_NilValue, "%s", message); }

/* With no controller, the library's draws follow from R's generator, so that set.seed repeats them. */
static void before_drawing(void) {
  if (serving) return;
  GetRNGstate();
  const uint64_t high = (uint64_t)(unif_rand() * 0x1p32), low = (uint64_t)(unif_rand() * 0x1p32);
  PutRNGstate();
  ppl_standalone(high << 32 | low, raise_error);
}

static SEXP sample(SEXP list, SEXP name, SEXP control) {
  before_drawing();
  const ppl_site site = site_of(name);
  const ppl_dist dist = dist_of(list);
  SEXP out = PROTECT(copy_of(ppl_shape_at(&site, &dist)));
  ppl_sample_at(&site, &dist, Rf_asLogical(control), REAL(out), XLENGTH(out));
  UNPROTECT(1);
  return out;
}

static SEXP observe(SEXP list, SEXP name, SEXP written, SEXP waits) {
  before_drawing();
  const ppl_site site = site_of(name);
  const ppl_dist dist = dist_of(list);
  const ppl_array datum = Rf_isNull(written) ? ppl_scalar(0) : array_of(written);
  SEXP out = PROTECT(Rf_asLogical(waits) ? copy_of(ppl_shape_at(&site, &dist)) : R_NilValue);
  ppl_observe_at(&site, &dist, Rf_isNull(written) ? NULL : &datum, Rf_isNull(out) ? NULL : REAL(out), Rf_xlength(out));
  UNPROTECT(1);
  return out;
}

static SEXP covariate_from(SEXP list, SEXP name) {
  before_drawing();
  const ppl_dist dist = dist_of(list);
  return copy_of(ppl_covariate_from(text_at(name, 0), &dist));
}

static SEXP covariate_among(SEXP list, SEXP name, SEXP levels) {
  before_drawing();
  const int count = Rf_length(list), category_count = Rf_length(levels);
  ppl_array *designs = (ppl_array *)R_alloc(count, sizeof(ppl_array));
  const char **categories = (const char **)R_alloc(category_count, sizeof(char *));
  for (int i = 0; i < count; ++i) designs[i] = array_of(VECTOR_ELT(list, i));
  for (int i = 0; i < category_count; ++i) categories[i] = text_at(levels, i);
  return copy_of(ppl_covariate_among(text_at(name, 0), designs, count, categories, category_count));
}

static SEXP covariate_seed(void) { return Rf_ScalarInteger((int)(ppl_covariate_seed() >> 33)); }

static SEXP factor(SEXP log_weight) {
  ppl_factor_here(ppl_site_of(NULL, NULL, NULL, 0), Rf_asReal(log_weight));
  return R_NilValue;
}

static SEXP tag(SEXP values, SEXP name) {
  const ppl_array array = array_of(values);
  ppl_tag_array(text_at(name, 0), &array);
  return R_NilValue;
}

static SEXP result(SEXP values) {
  const ppl_array array = array_of(values);
  ppl_result_array(&array);
  return R_NilValue;
}

static SEXP rejection(SEXP name, SEXP extra_tries, SEXP extra_loops) {
  const ppl_site loop = site_of(name);
  ppl_rejection_at(&loop, Rf_asInteger(extra_tries), Rf_asInteger(extra_loops));
  return R_NilValue;
}

static SEXP retry(SEXP name, SEXP accepted) {
  return Rf_ScalarLogical(ppl_retry(site_of(name), Rf_asLogical(accepted)));
}

static SEXP fail(SEXP message) { ppl_fail(text_at(message, 0)); }

static void evaluate(void *call) { Rf_eval((SEXP)call, R_GlobalEnv); }

/* No jump of R's may cross the library's frames. In a forked execution it would go on with the server's script. */
static void execute(void *call) {
  if (!R_ToplevelExec(evaluate, call)) ppl_fail("R left the simulator without returning from it");
}

static SEXP run(SEXP function, SEXP name, SEXP address) {
  SEXP call = PROTECT(Rf_lang1(function));
  const ppl_model model = {sizeof(ppl_model), text_at(name, 0), execute, call, 0, 0, NULL};
  serving = !Rf_isNull(address);
  /* R's handlers would make a server deaf to Ctrl-C, and have an execution that crashes delete the shared tempdir(). */
  const int signals[] = {SIGINT, SIGSEGV, SIGBUS, SIGILL};
  for (size_t i = 0; serving && i < sizeof signals / sizeof *signals; ++i) signal(signals[i], SIG_DFL);
  const int status = ppl_run(&model, serving ? text_at(address, 0) : NULL);
  serving = 0;
  UNPROTECT(1);
  return Rf_ScalarInteger(status);
}

#define ROUTINE(name, arguments) \
  { #name, (DL_FUNC)name, arguments }

void R_init_pyproblike(DllInfo *library) {
  static const R_CallMethodDef routines[] = {
      ROUTINE(sample, 3),         ROUTINE(observe, 4), ROUTINE(covariate_from, 2), ROUTINE(covariate_among, 3),
      ROUTINE(covariate_seed, 0), ROUTINE(factor, 1),  ROUTINE(tag, 2),            ROUTINE(result, 1),
      ROUTINE(rejection, 3),      ROUTINE(retry, 2),   ROUTINE(fail, 1),           ROUTINE(run, 3),
      {NULL, NULL, 0}};
  R_registerRoutines(library, NULL, routines, NULL, NULL);
  R_useDynamicSymbols(library, FALSE);
  ppl_standalone(0, raise_error);
}
