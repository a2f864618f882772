# The distributions. Their arguments have the names and the meanings that they have in dnorm, dgamma and the like.

new_dist <- function(family, parameters, components = NULL, vectors = NULL) {
  names <- names(parameters)
  for (name in names) {
    parameters[[name]] <- to_array(parameters[[name]], paste("a parameter of", family), any(name == vectors))
  }
  dist <- list(family, paste(names, collapse = " "), parameters, components)
  class(dist) <- "ppl_dist"
  dist
}

# A family with a draw for each element of its parameters. Beside a matrix, R recycles a vector down the columns,
# whereas the library would lay it along the rows.
elementwise <- function(family, ...) {
  parameters <- list(...)
  for (shape in lapply(parameters, dim)) {
    if (length(shape) < 2) next
    parameters <- lapply(parameters, function(x) if (length(dim(x)) < 2) array(0, shape) + c(x) else x)
  }
  new_dist(family, parameters)
}

checked_dist <- function(dist) {
  if (!inherits(dist, "ppl_dist")) {
    stop("a distribution, such as ppl_normal(0, 1), is needed, and this has the class ", class(dist)[1], call. = FALSE)
  }
  dist
}

ppl_normal <- function(mean = 0, sd = 1) elementwise("Normal", loc = mean, scale = sd)
ppl_log_normal <- function(meanlog = 0, sdlog = 1) elementwise("LogNormal", loc = meanlog, scale = sdlog)
ppl_half_normal <- function(scale = 1) elementwise("HalfNormal", scale = scale)
ppl_cauchy <- function(location = 0, scale = 1) elementwise("Cauchy", loc = location, scale = scale)
ppl_half_cauchy <- function(scale = 1) elementwise("HalfCauchy", scale = scale)
ppl_laplace <- function(location = 0, scale = 1) elementwise("Laplace", loc = location, scale = scale)
ppl_student_t <- function(df, location = 0, scale = 1) elementwise("StudentT", df = df, loc = location, scale = scale)
ppl_uniform <- function(min = 0, max = 1) elementwise("Uniform", low = min, high = max)
ppl_beta <- function(shape1, shape2) elementwise("Beta", concentration1 = shape1, concentration0 = shape2)
ppl_exponential <- function(rate = 1) elementwise("Exponential", rate = rate)
ppl_weibull <- function(shape, scale = 1) elementwise("Weibull", scale = scale, concentration = shape)
ppl_von_mises <- function(mu, kappa) elementwise("VonMises", loc = mu, concentration = kappa)
ppl_bernoulli <- function(prob) elementwise("Bernoulli", probs = prob)
ppl_poisson <- function(lambda) elementwise("Poisson", rate = lambda)
ppl_binomial <- function(size, prob) elementwise("Binomial", total_count = size, probs = prob)
ppl_geometric <- function(prob) elementwise("Geometric", probs = prob)
ppl_discrete_uniform <- function(min, max) elementwise("DiscreteUniform", low = min, high = max)

ppl_gamma <- function(shape, rate = 1, scale = NULL) {
  if (!missing(rate) && !is.null(scale)) stop("ppl_gamma takes either rate or scale", call. = FALSE)
  elementwise("Gamma", concentration = shape, rate = if (is.null(scale)) rate else 1 / scale)
}

ppl_truncated_normal <- function(mean = 0, sd = 1, min = -Inf, max = Inf) {
  elementwise("TruncatedNormal", loc = mean, scale = sd, low = min, high = max)
}

# The library's `probs` is the chance of what is counted, and R's `prob` is that of the other outcome.
ppl_negative_binomial <- function(size, prob = NULL, mu = NULL) {
  if (is.null(prob) == is.null(mu)) stop("ppl_negative_binomial takes either prob or mu", call. = FALSE)
  if (is.null(mu)) return(elementwise("NegativeBinomial", total_count = size, probs = 1 - prob))
  elementwise("NegativeBinomial", total_count = size, mean = mu)
}

# Outputs with no noise. With `allow_nan`, NaN or NA means "undefined".
ppl_exact <- function(value, tolerance = NULL, allow_nan = FALSE) {
  family <- if (allow_nan) "ExactOrNaN" else "Exact"
  if (is.null(tolerance)) return(elementwise(family, value = value))
  elementwise(family, value = value, tolerance = tolerance)
}

ppl_exact_count <- function(value) elementwise("ExactCount", value = value)

# Categories count from 0, as they do in the data and in the posterior. Here and below, a matrix of weights or of means
# has a row for each draw.
ppl_categorical <- function(prob) new_dist("Categorical", list(probs = prob), vectors = "probs")
ppl_dirichlet <- function(alpha) new_dist("Dirichlet", list(concentration = alpha), vectors = "concentration")

ppl_multinomial <- function(size, prob) {
  new_dist("Multinomial", list(total_count = size, probs = prob), vectors = "probs")
}

ppl_multivariate_normal <- function(mean, sigma) {
  new_dist("MultivariateNormal", list(loc = mean, covariance_matrix = as.matrix(sigma)), vectors = "loc")
}

ppl_mixture <- function(components, prob = rep(1, length(components))) {
  new_dist("Mixture", list(probs = prob), lapply(components, checked_dist), vectors = "probs")
}

ppl_truncated <- function(dist, min = -Inf, max = Inf) {
  new_dist("Truncated", list(low = min, high = max), list(checked_dist(dist)))
}

ppl_censored <- function(dist, min = -Inf, max = Inf) {
  new_dist("Censored", list(low = min, high = max), list(checked_dist(dist)))
}
