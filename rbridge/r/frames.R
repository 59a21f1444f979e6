# Columns cross the bridge as plain vectors with a mask of their missing values.

make_column <- function(kind, values, missing, levels = NULL, zone = NULL) {
  values[missing] <- NA
  switch(kind,
    factor = structure(values, levels = as.character(levels), class = "factor"),
    ordered = structure(values, levels = as.character(levels), class = c("ordered", "factor")),
    date = structure(values, class = "Date"),
    time = structure(values, class = c("POSIXct", "POSIXt"), tzone = zone),
    duration = structure(values, class = "difftime", units = "secs"),
    values
  )
}

make_frame <- function(columns, names, rows, types, library) {
  structure(
    stats::setNames(columns, names),
    class = "data.frame", row.names = .set_row_names(rows),
    python_types = stats::setNames(as.character(types), names), python_library = library
  )
}

describe_column <- function(x) {
  if (is.list(x) || length(dim(x)) > 1 || is.complex(x) || is.raw(x)) {
    if (!inherits(x, "POSIXlt")) return(list(kind = "unsupported"))
    x <- as.POSIXct(x)
  }
  kind <- if (is.ordered(x)) "ordered" else if (is.factor(x)) "factor"
    else if (inherits(x, "Date")) "date" else if (inherits(x, "POSIXct")) "time"
    else if (inherits(x, "difftime")) "duration" else if (inherits(x, "integer64")) "integer64"
    else typeof(x)
  if (kind == "factor" || kind == "ordered") x <- factor(x, levels(x), ordered = FALSE)
  values <- if (kind == "duration") as.double(x, units = "secs") else as.vector(unclass(x))
  missing <- is.na(values) & kind != "integer64"
  values[missing] <- if (is.character(values)) "" else FALSE
  list(
    kind = kind, missing = missing, values = if (is.character(values)) enc2utf8(values) else values,
    levels = if (is.factor(x)) enc2utf8(levels(x)), zone = attr(x, "tzone")[1]
  )
}

describe_frame <- function(x) {
  if (!is.data.frame(x)) return(list(vector = describe_column(x)))
  types <- attr(x, "python_types")
  known <- if (is.null(types)) rep("", length(x)) else unname(types[match(names(x), names(types))])
  list(
    columns = unname(lapply(x, describe_column)), names = enc2utf8(names(x)),
    types = ifelse(is.na(known), "", known), library = attr(x, "python_library")
  )
}
