"""Pattern graphs, after Chen, Pattern Graphs: A Graphical Approach to Nonmonotone Missing Data."""
