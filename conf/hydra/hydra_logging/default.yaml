# The command prints its own messages, from one rank.
root: null
