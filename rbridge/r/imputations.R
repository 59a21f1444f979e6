# mice pastes column names into formulas, so it is given plain ones, and the real names are put back afterwards.
as_mids <- function(long) {
  real <- names(long)[-(1:2)]
  plain <- if (identical(real, make.names(real))) real else paste0("v", seq_along(real))
  names(long) <- c(".imp", ".id", plain)
  mids <- suppressWarnings(mice::as.mids(long))
  for (part in c("data", "imp", "nmis")) names(mids[[part]]) <- real[match(names(mids[[part]]), plain)]
  colnames(mids$where) <- real
  mids
}
