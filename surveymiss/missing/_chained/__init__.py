"""Multiple imputation by chained equations.

`model` is the door. It reads the columns (`selection`, `variables`) and the rules between them (`rules`) into a
`problem`, and `plan` gives each incomplete column a step. A `chain` runs the steps on a `state`, with a model from
`conditionals` for each.
"""
