# What the controller makes of the plant at one tick.

# The stamp is that of the state answered.
std_msgs/Header header

# In the order of the problem's model.states.
float64[] x
# The estimate of noise.bias.
float64[] bias
# In the order of model.outputs: their estimates, and their reference (NaN where one is free).
float64[] outputs
float64[] output_reference
# In the order of model.disturbances, as in force at this tick.
float64[] disturbance
