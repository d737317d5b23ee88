"""The state that a run begins from, as `time.start` chooses it.

start       `given`: the initial values or a checkpoint; `equilibrium`: those, with u balanced
steady      `steady`: the state that the inputs of t = 0 would sustain
periodic    `periodic`: the state that one period brings back, found by shooting
period      advances a state by one period, for that search
resolvent   the preconditioner of that search
"""
