# mice pastes column names into formulas, so it is given plain ones, and the real names are put back afterwards.
as_mids <- function(long) {
  real <- names(long)[-(1:2)]
  plain <- if (identical(real, make.names(real))) real else paste0("v", seq_along(real))
  names(long) <- c(".imp", ".id", plain)
  mids <- suppressWarnings(mice::as.mids(long))
  for (part in c("data", "imp", "nmis")) names(mids[[part]]) <- real[match(names(mids[[part]]), plain)]
  colnames(mids$where) <- real
  for (name in c("python_types", "python_library")) attr(mids$data, name) <- attr(long, name)
  mids
}

describe_mids <- function(mids) {
  like_the_data <- function(copy) {
    for (name in c("python_types", "python_library")) attr(copy, name) <- attr(mids$data, name)
    copy
  }
  copies <- lapply(seq_len(mids$m), function(k) like_the_data(mice::complete(mids, k)))
  is_imputed <- vapply(seq_along(mids$data), function(j) !identical(copies[[1]][[j]], mids$data[[j]]), TRUE)
  # With formulas= the matrix of predictors says nothing, and as.mids has made one up.
  is_known <- mids$iteration > 0 && is.null(mids$call$formulas) && identical(rownames(mids$predictorMatrix), names(mids$data))
  is_used <- if (is_known) is_imputed | colSums(mids$predictorMatrix[is_imputed, , drop = FALSE] != 0) > 0
  list(
    data = mids$data, copies = copies, is_imputed = is_imputed, is_used = is_used,
    methods = as.character(if (mids$iteration > 0) setdiff(mids$method, ""))
  )
}
