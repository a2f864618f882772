# Serve `simulator`, a function with no arguments, if the script's last argument is an address. Otherwise run it once
# from the prior, and print its events. Its value is the execution's result if that is numbers.
ppl_main <- function(simulator, name = NULL) {
  if (is.null(name)) name <- if (is.name(substitute(simulator))) deparse(substitute(simulator)) else "simulator"
  checked_name(name)
  if (!is.function(simulator)) stop("ppl_main takes a function with no arguments", call. = FALSE)
  arguments <- commandArgs(trailingOnly = TRUE)
  address <- arguments[length(arguments)]
  execute <- function() {
    renew_generator()
    result <- simulator()
    if (is.numeric(result) || is.logical(result)) .Call(C_result, to_array(result, "the result"))
  }

  if (!any(grepl("://", address, fixed = TRUE))) {
    if (nzchar(Sys.getenv("PYPROB_LIKE_SEED"))) set.seed(as.numeric(Sys.getenv("PYPROB_LIKE_SEED")) %% 2^31)
    failure <- NULL
    .Call(C_run, function() tryCatch(execute(), error = function(error) failure <<- error), name, NULL)
    if (!is.null(failure)) stop(failure)
    return(invisible())
  }
  simulator <- compiler::cmpfun(simulator)
  prepare_to_fork(simulator)
  generator$is_controlled <- TRUE
  on.exit(generator$is_controlled <- FALSE)
  .Call(C_run, function() tryCatch(execute(), error = fail_execution), name, address)
  stop("cannot serve at ", address, call. = FALSE)
}

fail_execution <- function(error) {
  call <- conditionCall(error)
  .Call(C_fail, paste0(if (!is.null(call)) paste0("in ", deparse(call)[1], ", "), conditionMessage(error)))
}

# Do once what R leaves until first use, since every forked execution would do it again: compile the script's functions,
# and load those that they call.
prepare_to_fork <- function(simulator) {
  compiler::enableJIT(0)
  script <- Filter(function(x) typeof(x) == "closure" && !is.object(x), as.list(globalenv()))
  for (name in names(script)) {
    if (!bindingIsLocked(name, globalenv())) assign(name, compiler::cmpfun(script[[name]]), envir = globalenv())
  }
  for (caller in c(simulator, script, as.list(topenv()))) {
    if (typeof(caller) == "closure") lapply(all.names(body(caller), unique = TRUE), get0, topenv(environment(caller)))
  }
  # An execution ends before R would print the warnings that it has kept back.
  if (getOption("warn") == 0) options(warn = 1)
  # The server's garbage would be collected, and its memory copied, in every execution.
  gc()
}
