# Simulators for the tests. Usage: Rscript cases.R MODEL [ADDRESS]
library(pyproblike)

walk <- function() {
  path <- 0
  for (t in 1:3) {
    path[t + 1] <- ppl_sample(ppl_normal(path[t], 1), "x")
    ppl_observe(ppl_normal(path[t + 1], 1), "y")
  }
  path[-1]
}

# The same on R's own generator.
noisy_walk <- function() {
  path <- 0
  for (t in 1:3) {
    path[t + 1] <- rnorm(1, path[t])
    ppl_observe(ppl_normal(path[t + 1], 1), "y")
  }
  path[-1]
}

# Each family as an output with its datum written in. The result is the log likelihood by R's own densities.
families <- function() {
  total <- 0
  add <- function(dist, value, density) {
    ppl_observe(dist, paste(deparse(substitute(dist)), collapse = ""), value)
    total <<- total + sum(log(density))
  }
  add(ppl_normal(1, 2), 0.3, dnorm(0.3, 1, 2))
  add(ppl_log_normal(1, 2), 0.3, dlnorm(0.3, 1, 2))
  add(ppl_half_normal(2), 0.3, 2 * dnorm(0.3, 0, 2))
  add(ppl_truncated_normal(1, 2, min = 0), 0.3, dnorm(0.3, 1, 2) / pnorm(0.5))
  add(ppl_cauchy(1, 2), 0.3, dcauchy(0.3, 1, 2))
  add(ppl_half_cauchy(2), 0.3, 2 * dcauchy(0.3, 0, 2))
  add(ppl_laplace(1, 2), 0.3, dexp(0.7, 1 / 2) / 2)
  add(ppl_student_t(3, 1, 2), 0.3, dt(-0.35, 3) / 2)
  add(ppl_uniform(-1, 2), 0.3, dunif(0.3, -1, 2))
  add(ppl_beta(2, 5), 0.3, dbeta(0.3, 2, 5))
  add(ppl_exponential(4), 0.3, dexp(0.3, 4))
  add(ppl_gamma(3, 2), 0.3, dgamma(0.3, 3, 2))
  add(ppl_gamma(3, scale = 2), 0.3, dgamma(0.3, 3, scale = 2))
  add(ppl_weibull(3, 2), 0.3, dweibull(0.3, 3, 2))
  add(ppl_von_mises(1, 2), 0.3, exp(2 * cos(0.7)) / (2 * pi * besselI(2, 0)))
  add(ppl_bernoulli(0.3), TRUE, 0.3)
  add(ppl_categorical(c(1, 3)), 1, 0.75)
  add(ppl_poisson(c(3, 4)), c(2, NA), dpois(2, 3))
  add(ppl_binomial(9, 0.3), 2, dbinom(2, 9, 0.3))
  add(ppl_negative_binomial(2.5, 0.3), 2, dnbinom(2, 2.5, 0.3))
  add(ppl_negative_binomial(2.5, mu = 4), 2, dnbinom(2, 2.5, mu = 4))
  add(ppl_geometric(0.3), 2, dgeom(2, 0.3))
  add(ppl_discrete_uniform(1, 6), 2, 1 / 6)
  add(ppl_exact(1, 2), 0.3, 1 / 4)
  add(ppl_exact(NA, 2, allow_nan = TRUE), NA, 1)
  add(ppl_exact_count(2), 2, 1)
  add(ppl_dirichlet(c(2, 5)), c(0.3, 0.7), dbeta(0.3, 2, 5))
  add(ppl_multinomial(4, 1:3), c(1, 0, 3), dmultinom(c(1, 0, 3), 4, 1:3))
  add(ppl_multivariate_normal(1:2, diag(c(1, 4))), c(0, 1), dnorm(c(0, 1), 1:2, 1:2))
  add(ppl_mixture(list(ppl_poisson(0), ppl_poisson(2)), c(1, 3)), 0, 0.25 + 0.75 * dpois(0, 2))
  add(ppl_truncated(ppl_poisson(1), min = 1), 2, dpois(2, 1) / (1 - dpois(0, 1)))
  add(ppl_censored(ppl_normal(), max = 1), 1, pnorm(-1))
  square <- matrix(1:4, 2)
  add(ppl_normal(square, c(1, 3)), square^2, dnorm(square^2, square, c(1, 3)))
  ppl_factor(-1.5)
  total - 1.5
}

arrays <- function() {
  x <- ppl_sample(ppl_normal(matrix(1:6, 2), 1e-9), "x")
  ppl_tag(x[2, ], "second_row")
  ppl_tag(ppl_observed(ppl_poisson(c(1, 1)), "counts"), "seen")
  x
}

designs <- function() {
  dose <- ppl_covariate(c(1, 2.5), "dose")
  age <- ppl_covariate(ppl_uniform(20, 60), "age")
  arm <- ppl_covariate(c("placebo", "high dose"), "arm")
  times <- ppl_covariate_array(list(numeric(), 1, 1:2), "times")
  volumes <- ppl_covariate_array(list(numeric(), 10, c(10, 20)), "volumes")
  grid <- ppl_covariate_array(function() matrix(rnorm(2), 1), "grid")
  ppl_observe(ppl_normal(ppl_sample(ppl_normal(), "mu")), "y")
  c(dose, age, nchar(arm), length(times), length(volumes), nrow(grid), grid[1, 2])
}

typed <- function() {
  sites <- ppl_covariate_array(function() factor(sample(c("é", "far west"), 1), c("é", "far west")), "sites")
  c(nchar(sites[ppl_covariate_array(list(c(TRUE, FALSE)), "open")], "bytes"), 0)
}

# Each try, and what follows the loop, uses R's generator too.
positive <- function() {
  try <- ppl_rejection(function() c(ppl_sample(ppl_normal(), "x"), runif(1)), function(try) try[1] > 0)
  ppl_tag(c(try[2], runif(1)), "noise")
  ppl_observe(ppl_normal(try[1], 1), "y")
  try[1]
}

troubled <- function() {
  t <- ppl_sample(ppl_uniform(), "t")
  solve_it <- function() stop("the solver diverged")
  if (t > 0.5) solve_it()
  ppl_observe(ppl_normal(), "y")
}

aborts <- function() invokeRestart("abort")

# What a user meets at the console, with no controller.
console <- function() {
  repeated <- function(seed) {
    set.seed(seed)
    c(walk(), designs(), positive())
  }
  stopifnot(identical(repeated(1), repeated(1)), !identical(repeated(1), repeated(2)))
  say <- function(statement) cat(tryCatch(statement, error = conditionMessage), "\n")
  say(ppl_sample(ppl_normal(0, -1), "x"))
  say(ppl_sample(ppl_normal(1:2, 1:3), "x"))
  say(ppl_sample(rnorm(1), "x"))
  say(ppl_sample(ppl_normal("a"), "x"))
  say(ppl_covariate(list(1:2), "x"))
  say(ppl_covariate_array(1:3, "x"))
  say(ppl_covariate(function() "a", "x"))
  say(ppl_covariate(numeric(), "x"))
  quit()
}

name <- commandArgs(trailingOnly = TRUE)[1]
if (name == "console") console()
ppl_main(get(name), name)
