# Values as the library holds them: doubles in row-major order, with the attribute "shape". An element has the same
# indices on both sides, apart from where they start.

# R has no scalars, so a vector of length 1 is taken for one, unless it must be a `vector`.
to_array <- function(x, what, vector = FALSE) {
  if (!is.numeric(x) && !is.logical(x)) stop(what, " must be numbers, and has the class ", class(x)[1], call. = FALSE)
  shape <- dim(x)
  if (length(shape) > 1) x <- aperm(x)
  values <- as.double(x)
  attr(values, "shape") <- if (!is.null(shape)) as.integer(shape) else if (vector || length(x) != 1) length(x)
  values
}

from_array <- function(values) {
  shape <- attr(values, "shape")
  if (length(shape) > 1) aperm(array(values, rev(shape))) else as.vector(values)
}
