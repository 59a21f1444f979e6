# The subpopulations that svyby would make of a design or a frame, in its order.
by_group <- function(whole, by) {
  groups <- model.frame(by, if (is.data.frame(whole)) whole else whole$variables, na.action = na.pass)
  cell <- as.integer(interaction(groups, drop = TRUE))
  cells <- sort(unique(if (is.data.frame(whole)) cell else cell[weights(whole, "sampling") != 0]))
  parts <- lapply(cells, function(k) {
    .inside <- cell %in% k
    subset(whole, .inside)
  })
  structure(parts, groups = groups[match(cells, cell), , drop = FALSE])
}

# As lapply, except that a group in which R stops is left out, with a warning.
each <- function(parts, analyse) {
  errors <- character()
  parts[] <- lapply(parts, function(part) {
    if (!is.null(part)) tryCatch(analyse(part), error = function(e) { errors <<- c(errors, conditionMessage(e)); NULL })
  })
  if (all(vapply(parts, is.null, TRUE))) stop(errors[1])
  for (error in errors) warning(error)
  parts
}

# The groups' tables as one, in the order of svyby's coefficients.
stacked <- function(tables) {
  sizes <- vapply(tables, NROW, 0L)
  whole <- cbind(attr(tables, "groups")[rep(seq_along(sizes), sizes), , drop = FALSE], do.call(rbind, tables))
  `rownames<-`(whole[order(sequence(sizes)), ], NULL)
}
