# R's own generator under a controller.
#
# Every forked execution begins with the server's state of the generator, and a replay must meet the same noise again.
# So .Random.seed is a promise: the first rnorm or the like that needs it draws a recorded seed from the controller. A
# simulator that never uses the generator makes no such draw.

generator <- new.env()
generator$is_controlled <- FALSE
generator$is_pending <- FALSE

# Have the next use of the generator begin from a new recorded seed.
renew_generator <- function() {
  if (!generator$is_controlled) return()
  generator$is_pending <- TRUE
  delayedAssign(".Random.seed", seed_generator(ppl_seed()), assign.env = globalenv())
}

seed_generator <- function(seed) {
  force(seed)
  generator$is_pending <- FALSE
  # set.seed reads the old state for its kind, which would force the promise.
  if (exists(".Random.seed", globalenv(), inherits = FALSE)) rm(list = ".Random.seed", envir = globalenv())
  set.seed(seed)
  globalenv()$.Random.seed
}

# Call the source of a covariate. Its noise is no part of the trace, and leaves the simulator's own as it was.
make_design <- function(source) {
  if (!generator$is_controlled) return(source())
  state <- if (!generator$is_pending) globalenv()$.Random.seed
  on.exit(if (is.null(state)) renew_generator() else assign(".Random.seed", state, envir = globalenv()))
  seed_generator(.Call(C_covariate_seed))
  source()
}
