# Scripts run as they would in a fresh R: the user's workspace, search path and options are neither read nor changed.

fresh_options <- list(
  survey.lonely.psu = "fail", survey.adjust.domain.lonely = FALSE, survey.ultimate.cluster = FALSE,
  survey.drop.replicates = TRUE, survey.multicore = FALSE, survey.replicates.mse = FALSE, na.action = "na.omit",
  contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"), OutDec = ".", scipen = 0
)

# What library() would put on the search path, by way of a new environment. survey brings survival with it.
attach_to <- function(parent, packages) {
  attached <- new.env(parent = parent)
  for (package in unique(c(if ("survey" %in% packages) "survival", packages))) {
    exported <- getNamespaceExports(package)
    importIntoEnv(attached, exported, asNamespace(package), exported)
  }
  attached
}

start <- function(packages, rows) {
  data <- structure(list(), names = character(), class = "data.frame", row.names = .set_row_names(rows))
  list2env(list(data = data, .options = fresh_options), parent = attach_to(baseenv(), c("stats", packages)))
}

# Each step has an environment of its own, so that several results can go on from one design.
evaluate <- function(parent, code, inputs, columns) {
  own <- list2env(as.list(inputs), parent = parent)
  if (length(columns)) {
    # A saved script has all its columns from the start. Here they are added as they are needed.
    own$data <- replace(get("data", parent), names(columns), columns)
    design <- get0("design", parent)
    if (!is.null(design)) {
      rows <- as.integer(attr(design$variables, "row.names"))
      design$variables[names(columns)] <- lapply(columns, `[`, rows)
      own$design <- design
    }
  }
  old <- options(get(".options", parent))
  on.exit(options(old))
  own$.value <- eval(parse(text = code, keep.source = FALSE), own)
  own$.options <- options()[names(fresh_options)]
  own
}

look <- function(parent, code) evaluate(parent, code, NULL, NULL)$.value

as_frame <- function(columns) data.frame(columns, check.names = FALSE)

# The rows `rows` of some columns, and other columns beside them.
rows_beside <- function(columns, rows, others) as_frame(c(lapply(columns, `[`, rows), others))

save_inputs <- function(inputs, path) save(list = names(inputs), envir = list2env(inputs), file = path, version = 2)
