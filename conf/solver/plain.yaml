# The paper's fixed-stress iteration as printed, with no acceleration.
method: plain
L: paper
