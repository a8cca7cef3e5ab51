# How one command came about. Tables are flat, stage after stage.

string OPTIMAL="optimal"
string SHIFTED="shifted"
string RECOVERY="recovery"

# The stamp is that of the state answered.
std_msgs/Header header

# 1: planned from the measurement. 2: planned from the previous plan.
uint8 strategy
# One of the constants above.
string status
# Of strategies 1 and 2; infinite where infeasible or absent.
float64[2] costs
# Ticks since the nominal state was last set to a measurement.
uint64 age
# Whether the command was cut to the actuator's limits.
bool saturated
# Seconds spent on the whole tick, both strategies included.
float64 solve_time

# The state that the plan starts from.
float64[] nominal_state
# (horizon + 1) x states, and horizon x inputs.
float64[] plan_states
float64[] plan_inputs
# The tightened bounds on the plan: horizon x constraints.
float64[] lower_bounds
float64[] upper_bounds

# The setpoint (NaN where a state is free), and the steady state that is held for it.
float64[] reference
float64[] target_state
float64[] target_input
