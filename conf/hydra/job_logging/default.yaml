# A run writes its own run.log, from one rank.
root: null
