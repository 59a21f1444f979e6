# Loaded before each of the other files.

# survey does not register `[` for every class of design, so it is looked up from inside the package.
rows_of <- function(design, keep) {
  suppressWarnings(eval(quote(design[keep, ]), list(design = design, keep = keep), asNamespace("survey")))
}

# Also pins every other option that would change survey's answer. Returns the old options, for on.exit.
set_lonely_rule <- function(design) {
  rule <- attr(design, "lonely_psu")
  options(
    survey.lonely.psu = if (rule == "raise") "fail" else rule, survey.adjust.domain.lonely = FALSE,
    survey.ultimate.cluster = FALSE, survey.drop.replicates = TRUE, survey.multicore = FALSE, na.action = "na.omit",
    contrasts = c("contr.treatment", "contr.poly")
  )
}
