# The statements that a simulator calls. With no controller they draw from the prior, so it is a plain function.

checked_name <- function(name) {
  if (!is.character(name) || length(name) != 1 || is.na(name) || !nzchar(name)) {
    stop("a name must be one string that is not empty", call. = FALSE)
  }
  name
}

checked_flag <- function(flag, what) {
  if (!is.logical(flag) || length(flag) != 1 || is.na(flag)) stop(what, " must be TRUE or FALSE", call. = FALSE)
  flag
}

# Draw a latent. With `control = FALSE` it always comes from its prior.
ppl_sample <- function(dist, name, control = TRUE) {
  from_array(.Call(C_sample, checked_dist(dist), checked_name(name), checked_flag(control, "control")))
}

# Mark an output. `value` writes its datum into the program, with NA for a gap.
ppl_observe <- function(dist, name, value = NULL) {
  written <- if (!is.null(value)) to_array(value, "a datum")
  .Call(C_observe, checked_dist(dist), checked_name(name), written, FALSE)
  # Sequential Monte Carlo copies an execution after an output, and each copy needs noise of its own.
  renew_generator()
  invisible()
}

# Mark an output, and get its datum when conditioning or a draw when simulating.
ppl_observed <- function(dist, name) {
  datum <- .Call(C_observe, checked_dist(dist), checked_name(name), NULL, TRUE)
  renew_generator()
  from_array(datum)
}

# Read a known input that is one number or one string. A query gives it with the data. A simulation takes it from
# `source`: a distribution, a function with no arguments, or a vector or list of designs.
ppl_covariate <- function(source, name) read_covariate(source, checked_name(name), vector = FALSE)

# The same for a vector or an array, of any length. Designs come in a list.
ppl_covariate_array <- function(source, name) read_covariate(source, checked_name(name), vector = TRUE)

read_covariate <- function(source, name, vector) {
  what <- paste0("the covariate '", name, "'")
  check_rank <- function(values) {
    if (!length(attr(values, "shape"))) {
      if (vector) stop(what, " is one value: read it with ppl_covariate", call. = FALSE)
    } else if (!vector) {
      stop(what, " is not one value: read it with ppl_covariate_array", call. = FALSE)
    }
    values
  }
  if (inherits(source, "ppl_dist")) return(from_array(check_rank(.Call(C_covariate_from, source, name))))

  if (is.data.frame(source) || (vector && !is.function(source) && !is.list(source))) {
    stop("the designs of ", what, " must be in a list, as in list(times) or split(times, subject)", call. = FALSE)
  }
  designs <- if (is.function(source)) list(make_design(source)) else as.list(source)
  if (is.function(source) && is.character(designs[[1]])) {
    stop("the source of ", what, " must return text as a factor, whose levels are its categories", call. = FALSE)
  }
  texts <- lapply(designs, function(design) if (is.character(design)) c(design) else levels(design))
  categories <- unique(unlist(texts))
  offers <- lapply(designs, function(design) {
    if (length(categories)) design <- structure(match(design, categories) - 1, dim = dim(design))
    check_rank(to_array(design, what, vector))
  })
  value <- from_array(.Call(C_covariate_among, offers, name, categories))
  if (length(categories)) {
    value[] <- categories[value + 1]
  } else if (is.logical(designs[[1]]) && all(value == 0 | value == 1)) {
    value <- value == 1
  }
  value
}

# Add a term to the log weight. -Inf rules the execution out, and stops it.
ppl_factor <- function(log_weight) {
  if (!is.numeric(log_weight) || length(log_weight) != 1) stop("a log weight must be one number", call. = FALSE)
  .Call(C_factor, log_weight)
  renew_generator()
  invisible()
}

# Record a derived quantity.
ppl_tag <- function(value, name) invisible(.Call(C_tag, to_array(value, "a tag"), checked_name(name)))

# A recorded seed, from 1 to 2^31 - 1, for a generator other than R's own. Each call gives another.
ppl_seed <- function() as.integer(1 + ppl_sample(ppl_uniform(), "(seed)", control = FALSE) * (2^31 - 2))

# Call `draw()` until `accept` is true of its result, as a rejection loop that inference knows about. It runs some
# extra tries and loops and forgets them, so neither function may change anything outside itself.
ppl_rejection <- function(draw, accept, extra_tries = 5, extra_loops = 5) {
  force(draw)
  force(accept)
  .Call(C_rejection, "(rejection)", extra_tries, extra_loops)
  # A try that is forgotten takes its seed with it, so no other try, and nothing after the loop, may use that seed.
  renew_generator()
  repeat {
    value <- draw()
    again <- .Call(C_retry, "(rejection)", checked_flag(accept(value), "the result of accept"))
    renew_generator()
    if (!again) return(value)
  }
}
