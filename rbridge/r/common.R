# Loaded before each of the other files.

# survey does not register `[` for every class of design, so it is looked up from inside the package.
rows_of <- function(design, keep) {
  suppressWarnings(eval(quote(design[keep, ]), list(design = design, keep = keep), asNamespace("survey")))
}

# Returns the old options, for on.exit.
set_lonely_rule <- function(design) {
  rule <- attr(design, "lonely_psu")
  options(survey.lonely.psu = if (rule == "raise") "fail" else rule)
}
